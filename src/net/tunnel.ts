import http from "node:http";
import type { Socket } from "node:net";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { hostOf, portOf, proxyHeaders } from "./proxy";

/** `10.0.0.1` or `fd00::1`. TLS takes only a name as the server's name. */
const IP_ADDRESS = /^[\d.]+$|:/;

/** The options for a request to the proxy itself, which may speak TLS. */
export async function toProxy(proxy: URL, env: Env): Promise<http.RequestOptions> {
  const where = { host: hostOf(proxy), port: portOf(proxy), headers: proxyHeaders(proxy) };
  if (proxy.protocol === "http:") return { ...where, agent: false };
  const [{ Agent }, { trustedRoots }] = await Promise.all([import("node:https"), import("./trust")]);
  // The request's Host is the server's, which Node would otherwise expect in the proxy's certificate.
  const servername = IP_ADDRESS.test(where.host) ? "" : where.host;
  return { ...where, protocol: "https:", agent: new Agent({ ca: trustedRoots(env), servername }) };
}

/** A connection to the server through a proxy's CONNECT. */
export async function tunnel(proxy: URL, url: URL, env: Env): Promise<Socket> {
  const target = `${url.hostname}:${portOf(url)}`;
  const options = await toProxy(proxy, env);
  return new Promise((resolve, reject) => {
    http
      .request({
        ...options,
        method: "CONNECT",
        path: target,
        headers: { host: target, ...proxyHeaders(proxy) },
      })
      .on("error", reject)
      .on("connect", ({ statusCode = 0 }, socket) => {
        if (statusCode === 200) return resolve(socket);
        socket.destroy();
        const refusal = new Fault("network", `the proxy ${proxy.host} answered ${statusCode}`);
        reject(statusCode >= 500 ? Object.assign(refusal, { code: "EPROXY" }) : refusal);
      })
      .end();
  });
}
