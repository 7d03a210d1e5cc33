import net from "node:net";
import type { TLSSocket } from "node:tls";
import { connectTo, ready, type Keep } from "./connect";
import {
  connectionReset,
  type Carrier,
  type Progress,
  type Request,
  type Response,
  type Route,
  type TlsSettings,
} from "./messages";
import { hostOf, portOf, proxyFor } from "./proxy";
import { connectSecurely, DEFAULT_TLS } from "./secure";

type Target = Pick<Request, "url" | "socketPath">;

/** The connections to one server: one if it speaks HTTP/2, else a few. */
export class Link {
  private readonly sockets = new Set<net.Socket>();
  private readonly negotiated: Promise<Carrier>;
  private carrier?: Carrier;
  private isClosed = false;
  /** Settles once the handshake has ended, well or not. */
  readonly opened: Promise<void>;

  private static readonly open = new WeakMap<TlsSettings, Map<string, Link>>();

  /** The link that is open or opening, else a new one. */
  static to(target: Target, route: Route): Link {
    const links = Link.open.get(route.tls ?? DEFAULT_TLS) ?? new Map<string, Link>();
    Link.open.set(route.tls ?? DEFAULT_TLS, links);
    const name = target.socketPath ?? target.url.origin;
    const current = links.get(name);
    const isUsable = current && !current.isClosed && current.carrier?.isOpen !== false;
    const link = isUsable ? current : new Link(target, route);
    links.set(name, link);
    return link;
  }

  private constructor(
    private readonly target: Target,
    private readonly route: Route,
  ) {
    this.negotiated = this.negotiate();
    this.opened = this.negotiated.then(
      (carrier) => void (this.carrier = carrier),
      () => this.close(),
    );
  }

  async exchange(request: Request, progress: Progress): Promise<Response> {
    return (await this.negotiated).exchange(request, progress);
  }

  /** From now on nothing is sent, not even on a connection that was still being made. */
  close(): void {
    this.isClosed = true;
    for (const socket of this.sockets) socket.destroy(connectionReset());
  }

  private async negotiate(): Promise<Carrier> {
    const { url } = this.target;
    const proxy = proxyFor(url, this.route);
    const socket = await this.dial(proxy, this.route.http2 ? ["h2", "http/1.1"] : ["http/1.1"]);
    if ((socket as Partial<TLSSocket>).alpnProtocol === "h2")
      return new (await import("./http2")).Http2Connection(url, socket);
    const { Http1Pool } = await import("./http1");
    const dial = (): Promise<net.Socket> => this.dial(proxy, ["http/1.1"]);
    return new Http1Pool(socket, dial, url.protocol === "http:" ? proxy : undefined);
  }

  /** Through a proxy too, the certificate is checked against the server's own name and CA. */
  private async dial(proxy: URL | undefined, protocols: string[]): Promise<net.Socket> {
    const { target, route, keep } = this;
    const { url, socketPath } = target;
    if (this.isClosed) throw connectionReset();
    if (socketPath) return ready(keep(net.connect(socketPath)), "connect");
    const [host, isSecure] = [hostOf(url), url.protocol === "https:"];
    const connect = async (): Promise<net.Socket> => {
      if (!proxy) return connectTo(host, portOf(url), keep);
      const { connectToProxy, tunnel } = await import("./tunnel");
      return isSecure ? tunnel(proxy, url, route.env, keep) : connectToProxy(proxy, route.env, keep);
    };
    return isSecure ? connectSecurely({ host, protocols, connect }, route, keep) : connect();
  }

  private readonly keep: Keep = (socket) => {
    this.sockets.add(socket.on("error", () => undefined).on("close", () => this.sockets.delete(socket)));
    return this.isClosed ? socket.destroy(connectionReset()) : socket;
  };
}
