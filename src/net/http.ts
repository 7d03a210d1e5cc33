import type { Deadline } from "../base/deadline";
import { causeOf, errorCode, Fault } from "../base/fault";
import { Link } from "./link";
import type { Progress, Request, Response, Route } from "./messages";
import { isLoopback } from "./proxy";

const CAUSES: Record<string, string> = {
  ECONNREFUSED: "the connection was refused",
  ECONNRESET: "the connection was reset",
  EPIPE: "the connection was closed",
  ENOENT: "there is no such socket",
  ENETUNREACH: "this host has no route to it",
  ENOTFOUND: "its name does not resolve",
  ETIMEDOUT: "it did not answer in time",
  EPROTO: "it does not speak TLS",
};

/** Codes such as `CERT_HAS_EXPIRED` or `UNABLE_TO_VERIFY_LEAF_SIGNATURE`. */
const TLS_FAILURE = /CERT|SELF_SIGNED|UNABLE_TO_|ERR_SSL|ERR_TLS/;
/** The system's codes, such as `ECONNRESET`, and the HTTP parser's, such as `HPE_INVALID_CONSTANT`. */
const SYSTEM_OR_PARSER_ERROR = /^(?:E[A-Z_]+|HPE_\w+)$/;
/**
 * What a retry will not mend: the wrong protocol, or one of Node's own errors, such as `ERR_INVALID_CHAR`.
 */
const LASTING_ERROR = /^(?:EPROTO|ERR_)/;

/** No whole answer came. Only the origin is named, since a URL's path or query can be a secret. */
export class NetworkFault extends Fault {
  /** Nothing listens there. */
  readonly absent: boolean;
  /** The failure may pass, so another attempt is worth making. */
  readonly passing: boolean;
  /** A certificate was refused, the server's or ours. */
  readonly untrusted: boolean;

  constructor(
    { url, socketPath }: Request,
    error: unknown /** The server may have got the request, and acted on it. */,
    readonly sent: boolean,
  ) {
    // OpenSSL's name for an answer that is no TLS at all.
    const code = errorCode(error)?.replace("ERR_SSL_WRONG_VERSION_NUMBER", "EPROTO") ?? "";
    const untrusted = TLS_FAILURE.test(code);
    const cause = CAUSES[code] ?? (untrusted ? `TLS failed with ${code}` : causeOf(error));
    const hint = untrusted
      ? "Check the server's name, the CA that the runner trusts, and any client certificate."
      : undefined;
    super("network", `cannot reach ${socketPath ?? url.origin}: ${cause}`, hint);
    this.untrusted = untrusted;
    this.absent = ["ECONNREFUSED", "ENOTFOUND", "ENOENT"].includes(code);
    this.passing = SYSTEM_OR_PARSER_ERROR.test(code) && !untrusted && !LASTING_ERROR.test(code);
  }
}

/** One attempt. Every request that jobguard makes goes through here, and none follows a redirect by itself. */
export async function send(given: Request, route: Route, deadline: Deadline): Promise<Response> {
  const request = { ...given, limit: route.limit, headers: { "user-agent": "jobguard", ...given.headers } };
  const { url } = request;
  const isPermittedHttp = url.protocol === "http:" && (route.allowHttp || isLoopback(url));
  if (url.protocol !== "https:" && !isPermittedHttp) {
    throw new Fault(
      "network",
      `${url.origin} is plain HTTP to another host`,
      "Use https. For Vault, allow_http: true permits it.",
    );
  }
  for (;;) {
    deadline.check();
    const progress = { sent: false, deferred: false };
    try {
      return await exchangeInTime(request, route, progress, deadline);
    } catch (error) {
      deadline.check();
      // Nothing has failed if the server only asks for a new connection, so that is no new attempt.
      if (!progress.deferred) throw new NetworkFault(request, error, progress.sent);
    }
  }
}

async function exchangeInTime(
  request: Request,
  route: Route,
  progress: Progress,
  deadline: Deadline,
): Promise<Response> {
  let timer: NodeJS.Timeout | undefined;
  // Ending just before the deadline lets the fault name the server that hung.
  const patience = Math.min(route.timeout ?? 10_000, deadline.remaining() - 30);
  const timeout = new Promise<never>((_, reject) => {
    timer = setTimeout(
      () => reject(Object.assign(new Error("timeout"), { code: "ETIMEDOUT" })),
      Math.max(patience, 1),
    );
  });
  const link = Link.to(request, route);
  try {
    return await deadline.race(Promise.race([link.exchange(request, progress), timeout]));
  } catch (error) {
    // A connection that lets one request hang is not trusted with the next attempt.
    if (errorCode(error) === "ETIMEDOUT" || error instanceof Fault) link.close();
    throw error;
  } finally {
    clearTimeout(timer);
  }
}
