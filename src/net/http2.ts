import http2 from "node:http2";
import type { TLSSocket } from "node:tls";
import { errorCode } from "../base/fault";
import { readBody, type Request, type Response } from "./messages";

/** With the default of 64 KiB, a large secret would take a round trip for each such piece. */
const WINDOW = 8 * 1024 * 1024;

const reset = (): Error => Object.assign(new Error("reset"), { code: "ECONNRESET" });

/** Codes such as `ERR_HTTP2_STREAM_ERROR` or `ERR_HTTP2_GOAWAY_SESSION`. */
const STREAM_OR_SESSION_LOST = /^ERR_HTTP2_(?:STREAM|SESSION|GOAWAY|INVALID_SESSION|ERROR)/;

/** One HTTP/2 connection. */
export class Http2Connection {
  private readonly session: http2.ClientHttp2Session;
  private failure?: Error;

  constructor(url: URL, socket: TLSSocket) {
    const settings = { enablePush: false, initialWindowSize: WINDOW };
    this.session = http2.connect(url.origin, { createConnection: () => socket, settings });
    this.session.on("connect", () => this.session.setLocalWindowSize(WINDOW));
    // A server refuses a client certificate only after the handshake, and the streams then lose that reason.
    for (const source of [socket, this.session])
      source.on("error", (error: Error) => (this.failure ??= error));
  }

  get isOpen(): boolean {
    return !this.session.closed && !this.session.destroyed;
  }

  async exchange({ url, method = "GET", headers = {}, body }: Request): Promise<Response> {
    const named = Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]);
    const { host = url.host, ...others } = Object.fromEntries(named) as Record<string, string>;
    delete others.connection;
    const head = { ":method": method, ":path": url.pathname + url.search, ":authority": host, ...others };
    try {
      return await this.stream(head, body);
    } catch (error) {
      // To the caller, a refused stream or a server that goes away is a reset like any other.
      const cause = this.failure ?? error;
      throw STREAM_OR_SESSION_LOST.test(errorCode(cause) ?? "") ? reset() : cause;
    }
  }

  private stream(head: http2.OutgoingHttpHeaders, body: string | undefined): Promise<Response> {
    return new Promise((resolve, reject) => {
      const length = body === undefined ? {} : { "content-length": Buffer.byteLength(body) };
      const stream = this.session.request({ ...head, ...length }, { endStream: body === undefined });
      stream.on("error", reject).on("response", (headers) => {
        readBody(stream).then((text) => {
          // Node ends a stream's data in the usual way when the connection is lost halfway.
          if (stream.rstCode) reject(reset());
          else resolve({ status: headers[":status"] ?? 0, headers, text });
        }, reject);
      });
      stream.on("close", () => setImmediate(() => reject(reset())));
      if (body !== undefined) stream.end(body);
    });
  }
}
