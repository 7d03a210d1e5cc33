import http from "node:http";
import type { Socket } from "node:net";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { connectTo, type Keep } from "./connect";
import { hostOf, portOf, proxyHeaders } from "./proxy";
import { connectSecurely } from "./secure";

/** A connection to the proxy itself. If that speaks TLS, the system's roots vouch for it, whatever the server's CA is. */
export function connectToProxy(proxy: URL, env: Env, keep: Keep): Promise<Socket> {
  const host = hostOf(proxy);
  const connect = (): Promise<Socket> => connectTo(host, portOf(proxy), keep);
  if (proxy.protocol === "http:") return connect();
  return connectSecurely({ host, protocols: ["http/1.1"], connect }, { env }, keep);
}

/** A connection to the server through a proxy's CONNECT. */
export async function tunnel(proxy: URL, url: URL, env: Env, keep: Keep): Promise<Socket> {
  const target = `${url.hostname}:${portOf(url)}`;
  const toProxy = await connectToProxy(proxy, env, keep);
  return new Promise((resolve, reject) => {
    http
      .request({
        createConnection: () => toProxy,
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
