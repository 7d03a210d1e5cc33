import type { Deadline } from "../../base/deadline";
import { Fault } from "../../base/fault";
import { digList, parseJson } from "../../base/json";
import { NetworkFault, send } from "../../net/http";
import type { Request, Response } from "../../net/messages";
import { passingStatus, retry } from "../../net/retry";
import { targetOf } from "./address";
import { AgentCheck } from "./agent-check";
import type { Connection } from "./connection";

const REDIRECTS = [301, 302, 307, 308];
const MAX_HOPS = 3;

const refusedWith = ({ status, text }: Response, words: string): boolean =>
  status === 400 && text.includes(words);

// A KV v2 mount answers 400 for a moment after it is enabled.
const passing = (response: Response): boolean =>
  passingStatus(response) || refusedWith(response, "Upgrading from non-versioned");
/** It serves nothing until it is promoted, so only another address can help. */
const isDrSecondary = (response: Response): boolean => refusedWith(response, "replication DR secondary");

/** Vault Enterprise's index is `v1:...` in base64. OpenBao's is JSON. */
const isVaultsIndex = (index: string): boolean => index.startsWith("djE6");

/**
 * A gateway's error, or a failure halfway, leaves open whether Vault acted. It did not if it says itself that it is sealed or
 * overloaded, which is its 503, or has no active node.
 */
const leavesOpen = ({ status, text }: Response): boolean =>
  status >= 500 &&
  passingStatus({ status }) &&
  !(status === 503 && digList(parseJson(text), "errors").length > 0) &&
  !text.includes("local node not active");

export const NOT_REPEATED =
  "Vault may have issued the secret, so jobguard did not ask for a second. Run the job again.";

interface Outgoing extends Omit<Request, "url"> {
  /** Each time that Vault acts on it, it issues something. */
  once?: boolean;
}

interface Carried extends Response {
  /** Vault may have acted on an attempt that brought no answer of its own. */
  mayHaveActed: boolean;
}

/** Carries requests to whichever node of a cluster answers. */
export class Transport {
  private preferred = 0;
  private index?: string;
  private mayForward = true;
  readonly agents = new AgentCheck();

  constructor(private readonly connection: Connection) {}

  async carry(path: string, { once, ...request }: Outgoing, deadline: Deadline): Promise<Carried> {
    const { addresses, maxRetries } = this.connection;
    let turn = this.preferred;
    let mayHaveActed = false;
    const watched = async (exchange: Promise<Response>): Promise<Response> => {
      try {
        const response = await exchange;
        mayHaveActed ||= leavesOpen(response);
        return response;
      } catch (error) {
        if (!(error instanceof NetworkFault && error.sent)) throw error;
        mayHaveActed = true;
        throw once
          ? new Fault("network", `the answer to ${path} was lost: ${error.message}`, NOT_REPEATED)
          : error;
      }
    };
    const attempt = async (): Promise<Response> => {
      const node = turn++ % addresses.length;
      const address = addresses[node] ?? "";
      const response = await this.agents.around(address, path, request, (each, outgoing) => {
        const exchange = this.consistently({ ...outgoing, ...targetOf(address, each) }, deadline);
        // The check for an agent has requests of its own, which change nothing.
        return outgoing === request ? watched(exchange) : exchange;
      });
      if (!passing(response) && !isDrSecondary(response)) this.preferred = node;
      return response;
    };
    const options = {
      servers: addresses.length,
      maxRetries,
      passing: (each: Response) => passing(each) && !(once && mayHaveActed),
      elsewhere: isDrSecondary,
    };
    const response = await retry(attempt, deadline, options);
    const index = response.headers["x-vault-index"];
    if (typeof index === "string") this.index = index;
    return { ...response, mayHaveActed };
  }

  /**
   * With the index of our last write, a standby that has not seen that write says so and is asked again. With
   * the second header OpenBao asks its leader instead. Vault Enterprise refuses that header by default.
   */
  private async consistently(request: Request, deadline: Deadline): Promise<Response> {
    const { index } = this;
    const forward = index !== undefined && this.mayForward && !isVaultsIndex(index);
    const headers = {
      ...this.connection.headers,
      ...request.headers,
      "content-type": "application/json",
      "x-vault-request": "true",
      ...(index && { "x-vault-index": index }),
      ...(forward && { "x-vault-inconsistent": "forward-active-node" }),
    };
    const response = await this.follow({ ...request, headers }, deadline);
    if (!forward || !refusedWith(response, "forwarding via header")) return response;
    this.mayForward = false;
    return this.consistently(request, deadline);
  }

  private async follow(first: Request, deadline: Deadline): Promise<Response> {
    for (let request = first, hops = 0; ; hops++) {
      const { url } = request;
      const response = await send(request, this.connection.route, deadline).catch((error: unknown) => {
        // A standby points at a dead leader until the election ends, so the cluster is there and worth waiting for.
        throw hops > 0 && error instanceof NetworkFault ? Object.assign(error, { absent: false }) : error;
      });
      const { location } = response.headers;
      if (!REDIRECTS.includes(response.status) || !location || !URL.canParse(location, url.href))
        return response;
      const next = new URL(location, url);
      checkRedirect(url, next);
      if (hops === MAX_HOPS) throw new Fault("network", `${first.url.origin} redirects in a loop`);
      request = {
        ...request,
        url: next,
        socketPath: next.origin === url.origin ? request.socketPath : undefined,
      };
    }
  }
}

function checkRedirect(from: URL, to: URL): void {
  if (from.protocol === "https:" && to.protocol !== "https:") {
    throw new Fault(
      "network",
      `${from.origin} redirects from HTTPS down to ${to.origin}`,
      "Correct the active node's api_addr.",
    );
  }
  // A standby repeats the path. A gateway's login page does not, and must not be sent the token.
  if (!to.pathname.endsWith(from.pathname.slice(from.pathname.indexOf("/v1/")))) {
    throw new Fault(
      "network",
      `${from.origin} redirects to a page of ${to.origin} that is not Vault's API`,
      "A gateway may want a header: see vault.headers.",
    );
  }
}
