import net from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import type tls from "node:tls";
import { ready, type Keep } from "./connect";
import type { Route, TlsSettings } from "./messages";

export const DEFAULT_TLS: TlsSettings = {};

/** Loading takes about as long as a connection does, so it is left until that is under way. */
const loadTls = (): typeof tls => process.getBuiltinModule("node:tls");

interface Trust {
  context: Promise<tls.SecureContext>;
  /** It has every root that the settings trust, and not just the likely ones. */
  isWhole: boolean;
}

const trusts = new WeakMap<TlsSettings, Trust>();

function trustFor({ tls: settings = DEFAULT_TLS, env }: Route, whole: boolean): Trust {
  const known = trusts.get(settings);
  if (known && (known.isWhole || !whole)) return known;
  const roots = async (): Promise<string[]> => {
    const { likelyRoots, trustedRoots } = await import("./trust");
    return (whole ? trustedRoots : likelyRoots)(env).concat(settings.extraCa ?? []);
  };
  const context = nextTurn().then(async () =>
    loadTls().createSecureContext({ ...settings, ca: settings.ca ?? (await roots()) }),
  );
  const trust = { context, isWhole: whole || settings.ca !== undefined };
  trusts.set(settings, trust);
  return trust;
}

export interface Peer {
  host: string;
  protocols: string[];
  /** Makes the connection that the handshake runs on. */
  connect(): Promise<net.Socket>;
}

/**
 * A connection whose certificate OpenSSL has checked. Parsing every root takes longer than a handshake, so the first try has
 * only the likely ones. If they do not vouch for the server, a second has all. Nothing is sent on one that was refused.
 */
export async function connectSecurely(
  peer: Peer,
  route: Route,
  keep: Keep,
  withAllRoots = false,
): Promise<tls.TLSSocket> {
  const { host, protocols } = peer;
  const connecting = peer.connect();
  const trust = trustFor(route, withAllRoots);
  const [socket, secureContext] = await Promise.all([connecting, trust.context]);
  const secured = loadTls().connect({
    socket,
    host,
    secureContext,
    servername: route.tls?.servername ?? (net.isIP(host) ? undefined : host),
    rejectUnauthorized: route.tls?.rejectUnauthorized ?? true,
    ALPNProtocols: protocols,
  });
  // HTTP/2 is loaded while the handshake is under way.
  if (protocols.includes("h2")) void nextTurn().then(() => import("./http2"));
  try {
    return await ready(keep(secured), "secureConnect");
  } catch (error) {
    if (trust.isWhole || !secured.authorizationError) throw error;
    return connectSecurely(peer, route, keep, true);
  }
}
