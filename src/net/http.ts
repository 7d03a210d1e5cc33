import http from "node:http";
import type { ConnectionOptions } from "node:tls";
import type { Deadline } from "../deadline";
import { causeOf, errorCode, Fault } from "../fault";
import type { Env } from "../files";
import { LIMITS } from "../limits";
import { isLoopback, proxyFor, proxyHeaders, tunnel } from "./proxy";

export interface Request {
  url: URL;
  method?: string;
  headers?: Record<string, string>;
  body?: string;
}

export interface Response {
  status: number;
  headers: http.IncomingHttpHeaders;
  text: string;
}

/** How to reach a server. */
export interface Route {
  /** For the proxy variables. */
  env: Env;
  /** Used whatever those variables say. */
  proxy?: string;
  tls?: ConnectionOptions;
  allowHttp?: boolean;
  /** For one attempt, in milliseconds. */
  timeout?: number;
}

const CAUSES: Record<string, string> = {
  ECONNREFUSED: "the connection was refused",
  ECONNRESET: "the connection was reset",
  EPIPE: "the connection was closed",
  ENOTFOUND: "its name does not resolve",
  ETIMEDOUT: "it did not answer in time",
  EPROTO: "it does not speak TLS",
};

/** No whole answer came. Only the origin is named, since a URL's path or query can be a secret. */
export class NetworkFault extends Fault {
  /** Nothing listens there. */
  readonly absent: boolean;
  readonly passing: boolean;

  constructor(url: URL, error: unknown) {
    const code = errorCode(error) ?? "";
    const untrusted = /CERT|SELF_SIGNED|UNABLE_TO_|ERR_SSL|ERR_TLS/.test(code);
    const cause = CAUSES[code] ?? (untrusted ? `TLS failed with ${code}` : causeOf(error));
    const hint = untrusted
      ? "Check the server's name, the CA that the runner trusts, and any client certificate."
      : undefined;
    super("network", `cannot reach ${url.origin}: ${cause}`, hint);
    this.absent = code === "ECONNREFUSED" || code === "ENOTFOUND";
    this.passing = /^(?:E[A-Z_]+|HPE_\w+)$/.test(code) && !untrusted && !/^(?:EPROTO|ERR_)/.test(code);
  }
}

const agents = new Map<string, http.Agent>();

async function open(request: Request, route: Route): Promise<http.ClientRequest> {
  const { url, method = "GET" } = request;
  const headers = { "user-agent": "jobguard", ...request.headers };
  const proxy = proxyFor(url, route);
  const moduleFor = async ({ protocol }: URL): Promise<Pick<typeof http, "request" | "Agent">> =>
    protocol === "https:" ? (await import("node:https")).default : http;
  const client = await moduleFor(url);
  if (!proxy) {
    const agent = agents.get(url.protocol) ?? new client.Agent({ keepAlive: true });
    agents.set(url.protocol, agent);
    return client.request(url, { method, headers, agent, ...route.tls });
  }
  const viaProxy = await moduleFor(proxy);
  if (url.protocol === "http:") {
    return viaProxy.request(proxy.origin, {
      method,
      path: url.href,
      headers: { ...headers, host: url.host, ...proxyHeaders(proxy) },
    });
  }
  const socket = await tunnel(viaProxy.request, proxy, url, route.tls);
  return client.request(url, {
    method,
    headers: { ...headers, host: url.host },
    createConnection: () => socket,
  });
}

function exchange(outgoing: http.ClientRequest, body: string | undefined): Promise<Response> {
  return new Promise((resolve, reject) => {
    outgoing.on("error", reject).on("response", (incoming) => {
      const chunks: Buffer[] = [];
      let size = 0;
      incoming.on("error", reject).on("data", (chunk: Buffer) => {
        chunks.push(chunk);
        if ((size += chunk.length) > LIMITS.answerBytes.max) {
          reject(new Fault("limit", `its answer is past the limit of ${LIMITS.answerBytes.label}`));
        }
      });
      incoming.on("end", () => {
        resolve({
          status: incoming.statusCode ?? 0,
          headers: incoming.headers,
          text: Buffer.concat(chunks).toString(),
        });
      });
    });
    outgoing.end(body);
  });
}

/** One attempt. Every request that jobguard makes goes through here, and none follows a redirect by itself. */
export async function send(request: Request, route: Route, deadline: Deadline): Promise<Response> {
  const { url } = request;
  if (url.protocol !== "https:" && !(url.protocol === "http:" && (route.allowHttp || isLoopback(url)))) {
    throw new Fault(
      "network",
      `${url.origin} is plain HTTP to another host`,
      "Use https. For Vault, allow_http: true permits it.",
    );
  }
  deadline.check();
  let outgoing: http.ClientRequest | undefined;
  let timer: NodeJS.Timeout | undefined;
  // Ending just before the deadline lets the fault name the server that hung.
  const patience = Math.min(route.timeout ?? 10_000, deadline.remaining() - 30);
  const timeout = new Promise<never>((_, reject) => {
    timer = setTimeout(
      () => reject(Object.assign(new Error("timeout"), { code: "ETIMEDOUT" })),
      Math.max(patience, 1),
    );
  });
  const within = <T>(work: Promise<T>): Promise<T> => deadline.race(Promise.race([work, timeout]));
  try {
    outgoing = await within(open(request, route));
    return await within(exchange(outgoing, request.body));
  } catch (error) {
    outgoing?.destroy();
    deadline.check();
    throw new NetworkFault(url, error);
  } finally {
    clearTimeout(timer);
  }
}
