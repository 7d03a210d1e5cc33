import http from "node:http";
import { readBody, type Exchange, type Request } from "./messages";

/** `options` say where it goes, and through which agent. */
export function exchangeHttp1(
  { url, method, headers, body }: Request,
  options: http.RequestOptions,
): Exchange {
  const outgoing = http.request({
    method,
    path: url.pathname + url.search,
    ...options,
    headers: { host: url.host, ...headers, ...options.headers },
  });
  const response: Exchange["response"] = new Promise((resolve, reject) => {
    outgoing.on("error", reject).on("response", (incoming) => {
      const { statusCode: status = 0, headers: received } = incoming;
      readBody(incoming).then((text) => resolve({ status, headers: received, text }), reject);
    });
    outgoing.end(body);
  });
  return { response, abandon: () => outgoing.destroy() };
}
