import type { Agent } from "node:http";
import net from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import type tls from "node:tls";
import type { Http2Connection } from "./http2";
import {
  HTTP1_CONNECTIONS,
  type Exchange,
  type Request,
  type Response,
  type Route,
  type TlsSettings,
} from "./messages";
import { hostOf, portOf, proxyFor } from "./proxy";

const DEFAULT_TLS: TlsSettings = {};

/** Loading takes about as long as a connection does, so it is left until that is under way. */
const loadTls = (): typeof tls => process.getBuiltinModule("node:tls");

const contexts = new WeakMap<TlsSettings, Promise<tls.SecureContext>>();

function secureContext({ tls: settings = DEFAULT_TLS, env }: Route): Promise<tls.SecureContext> {
  const make = async (): Promise<tls.SecureContext> =>
    loadTls().createSecureContext({
      ...settings,
      ca: settings.ca ?? (await import("./trust")).trustedRoots(env),
    });
  const context = contexts.get(settings) ?? make();
  contexts.set(settings, context);
  return context;
}

function once<T extends net.Socket>(socket: T, event: string): Promise<T> {
  return new Promise((resolve, reject) => socket.on("error", reject).once(event, () => resolve(socket)));
}

/** The TLS connections to one server: one if it speaks HTTP/2, else a few. */
export class Link {
  private readonly sockets = new Set<net.Socket>();
  private readonly first: Promise<Http2Connection | Agent>;
  /** Settles once the handshake has ended, well or not. */
  readonly opened: Promise<void>;
  private isUsable = (): boolean => true;
  private free = HTTP1_CONNECTIONS;
  private readonly waiting: (() => void)[] = [];

  private static readonly open = new WeakMap<TlsSettings, Map<string, Link>>();

  /** The link that is open or opening, else a new one. */
  static to(url: URL, route: Route): Link {
    const links = Link.open.get(route.tls ?? DEFAULT_TLS) ?? new Map<string, Link>();
    Link.open.set(route.tls ?? DEFAULT_TLS, links);
    const current = links.get(url.origin);
    const link = current?.isUsable() ? current : new Link(url, route);
    links.set(url.origin, link);
    return link;
  }

  private constructor(
    private readonly url: URL,
    private readonly route: Route,
  ) {
    this.first = this.negotiate();
    this.opened = this.first.then(
      () => undefined,
      () => this.close(),
    );
  }

  exchange(request: Request): Exchange {
    const response = this.first.then((carrier) =>
      "exchange" in carrier ? carrier.exchange(request) : this.inTurn(request, carrier),
    );
    // A connection that lets one request hang is not trusted with the next attempt.
    return { response, abandon: () => this.close() };
  }

  private close(): void {
    this.isUsable = () => false;
    for (const socket of this.sockets)
      socket.destroy(Object.assign(new Error("closed"), { code: "ECONNRESET" }));
  }

  private async negotiate(): Promise<Http2Connection | Agent> {
    const socket = await this.dial(this.route.http2 ? ["h2", "http/1.1"] : ["http/1.1"]);
    if (socket.alpnProtocol === "h2") {
      const connection = new (await import("./http2")).Http2Connection(this.url, socket);
      this.isUsable = () => connection.isOpen && !socket.destroyed;
      return connection;
    }
    const spare = [socket];
    const createConnection = (_: unknown, done: (error: unknown, socket?: net.Socket) => void): void => {
      const ready = spare.pop();
      (ready?.writable ? Promise.resolve(ready) : this.dial(["http/1.1"])).then(
        (each) => done(null, each),
        done,
      );
    };
    const { Agent } = await import("node:http");
    return Object.assign(new Agent({ keepAlive: true }), { createConnection });
  }

  /** An agent's own limit does not count the connections that are still being made. */
  private async inTurn(request: Request, agent: Agent): Promise<Response> {
    const { exchangeHttp1 } = await import("./http1");
    if (this.free-- <= 0) await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      if (!this.isUsable()) throw Object.assign(new Error("closed"), { code: "ECONNRESET" });
      return await exchangeHttp1(request, { agent }).response;
    } finally {
      // By then the agent has the connection back.
      void nextTurn().then(() => {
        this.free++;
        this.waiting.shift()?.();
      });
    }
  }

  /** Through a proxy too, the certificate is checked against the server's own name and CA. */
  private async dial(ALPNProtocols: string[]): Promise<tls.TLSSocket> {
    const { url, route } = this;
    const [host, proxy] = [hostOf(url), proxyFor(url, route)];
    const [socket, context] = await Promise.all([
      proxy
        ? import("./tunnel").then(async ({ tunnel }) => this.keep(await tunnel(proxy, url, route.env)))
        : once(this.keep(net.connect({ host, port: Number(portOf(url)), noDelay: true })), "connect"),
      nextTurn().then(() => secureContext(route)),
    ]);
    const secured = loadTls().connect({
      socket,
      host,
      secureContext: context,
      servername: route.tls?.servername ?? (net.isIP(host) ? undefined : host),
      rejectUnauthorized: route.tls?.rejectUnauthorized ?? true,
      ALPNProtocols,
    });
    // HTTP/2 is loaded while the handshake is under way.
    if (ALPNProtocols.includes("h2")) void nextTurn().then(() => import("./http2"));
    return once(this.keep(secured), "secureConnect");
  }

  private keep<T extends net.Socket>(socket: T): T {
    this.sockets.add(socket.on("error", () => undefined).on("close", () => this.sockets.delete(socket)));
    return socket;
  }
}
