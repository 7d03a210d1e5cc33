import type { Deadline } from "../../deadline";
import { Fault } from "../../fault";
import { NetworkFault, send, type Request, type Response } from "../../net/http";
import { passingStatus, retry } from "../../net/retry";
import type { Connection } from "./connection";

const REDIRECTS = [301, 302, 307, 308];
const MAX_HOPS = 3;

// A KV v2 mount answers 400 for a moment after it is enabled.
const passing = (response: Response): boolean =>
  passingStatus(response) ||
  (response.status === 400 && response.text.includes("Upgrading from non-versioned"));

/** Carries requests to whichever node of a cluster answers. */
export class Transport {
  private preferred = 0;
  private index?: string;

  constructor(private readonly connection: Connection) {}

  async carry(path: string, request: Omit<Request, "url">, deadline: Deadline): Promise<Response> {
    const { addresses, maxRetries } = this.connection;
    let turn = this.preferred;
    const attempt = async (): Promise<Response> => {
      const node = turn++ % addresses.length;
      const response = await this.follow({ ...request, url: new URL(`${addresses[node]}${path}`) }, deadline);
      if (!passing(response)) this.preferred = node;
      return response;
    };
    const response = await retry(attempt, deadline, { servers: addresses.length, maxRetries, passing });
    const index = response.headers["x-vault-index"];
    if (typeof index === "string") this.index = index;
    return response;
  }

  private async follow(first: Request, deadline: Deadline): Promise<Response> {
    const headers = {
      ...this.connection.headers,
      ...first.headers,
      "content-type": "application/json",
      "x-vault-request": "true",
      // With these, a standby that has not seen our last write asks the leader instead of answering 404.
      ...(this.index && { "x-vault-index": this.index, "x-vault-inconsistent": "forward-active-node" }),
    };
    for (let { url } = first, hops = 0; ; hops++) {
      const response = await send({ ...first, url, headers }, this.connection.route, deadline).catch(
        (error: unknown) => {
          // A standby points at a dead leader until the election ends, so the cluster is there and worth waiting for.
          throw hops > 0 && error instanceof NetworkFault ? Object.assign(error, { absent: false }) : error;
        },
      );
      const { location } = response.headers;
      if (!REDIRECTS.includes(response.status) || !location || !URL.canParse(location, url.href))
        return response;
      const next = new URL(location, url);
      if (url.protocol === "https:" && next.protocol !== "https:") {
        throw new Fault(
          "network",
          `${url.origin} redirects from HTTPS down to ${next.origin}`,
          "Correct the active node's api_addr.",
        );
      }
      // A standby repeats the path. A gateway's login page does not, and must not be sent the token.
      if (!next.pathname.endsWith(url.pathname.slice(url.pathname.indexOf("/v1/")))) {
        throw new Fault(
          "network",
          `${url.origin} redirects to a page of ${next.origin} that is not Vault's API`,
          "A gateway may want a header: see vault.headers.",
        );
      }
      if (hops === MAX_HOPS) throw new Fault("network", `${first.url.origin} redirects in a loop`);
      url = next;
    }
  }
}
