import type { IncomingHttpHeaders } from "node:http";
import type { Readable } from "node:stream";
import type { SecureContextOptions } from "node:tls";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { LIMITS } from "../base/limits";

export interface Request {
  url: URL;
  /** A Unix socket that takes the request, in place of the URL's host. */
  socketPath?: string;
  method?: string;
  headers?: Record<string, string>;
  body?: string;
}

export interface Response {
  status: number;
  headers: IncomingHttpHeaders;
  text: string;
}

export interface TlsSettings extends SecureContextOptions {
  servername?: string;
  rejectUnauthorized?: boolean;
}

/** How to reach a server. */
export interface Route {
  /** For the proxy variables and the system's roots. */
  env: Env;
  /** Used whatever those variables say. */
  proxy?: string;
  tls?: TlsSettings;
  /** Whether to offer HTTP/2, which carries any number of requests on one connection. */
  http2?: boolean;
  allowHttp?: boolean;
  /** For one attempt, in milliseconds. */
  timeout?: number;
}

/** A request under way. */
export interface Exchange {
  response: Promise<Response>;
  abandon(): void;
}

export function readBody(stream: Readable): Promise<string> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    stream.on("error", reject).on("data", (chunk: Buffer) => {
      chunks.push(chunk);
      if ((size += chunk.length) > LIMITS.answerBytes.max)
        reject(new Fault("limit", `its answer is past the limit of ${LIMITS.answerBytes.label}`));
    });
    stream.on("end", () => resolve(Buffer.concat(chunks).toString()));
  });
}

/** To one server. Each costs it a handshake, and a fleet starts many jobs at once. */
export const HTTP1_CONNECTIONS = 8;
