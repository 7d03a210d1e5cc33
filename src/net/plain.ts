import { Agent } from "node:http";
import { exchangeHttp1 } from "./http1";
import { HTTP1_CONNECTIONS, type Exchange, type Request, type Route } from "./messages";
import { hostOf, portOf, proxyFor } from "./proxy";

const agent = new Agent({ keepAlive: true, maxSockets: HTTP1_CONNECTIONS });

/** A request without TLS: on this host, or where the policy allows it. */
export async function exchangePlain(request: Request, route: Route): Promise<Exchange> {
  const { url, socketPath } = request;
  const proxy = proxyFor(url, route);
  if (!proxy) return exchangeHttp1(request, { host: hostOf(url), port: portOf(url), socketPath, agent });
  const { toProxy } = await import("./tunnel");
  return exchangeHttp1(request, { ...(await toProxy(proxy, route.env)), path: url.href });
}
