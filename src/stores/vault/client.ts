import { stringify } from "lossless-json";
import NodeVault from "node-vault";
import type { Deadline } from "../../base/deadline";
import { Fault, type FaultCode } from "../../base/fault";
import { digList, digText, isFields, parseJson, type Fields } from "../../base/json";
import { quoteServer } from "../../net/quote";
import type { Connection } from "./connection";
import { Transport } from "./transport";

export type Method = "GET" | "POST" | "DELETE";

export interface Answer {
  status: number;
  /** A success, in Vault's own format. A proxy's HTML page with status 200 is not one. */
  ok: boolean;
  /** Empty unless the answer is a JSON object. */
  body: Fields;
  text: string;
  /** Why it failed, safe to print. */
  reason: string;
  date?: string;
  /** Vault may have acted on an attempt at this write whose answer was lost. */
  mayHaveActed?: boolean;
}

/**
 * Requests under one token. A path starts after `/v1/` and is already encoded. A request is made again after a failure that
 * may pass, but with `once` only if Vault cannot have acted on it.
 */
export type Session = (
  method: Method,
  path: string,
  body?: Fields,
  options?: { once: boolean },
) => Promise<Answer>;

interface Outgoing {
  method: Method;
  path: string;
  headers: Record<string, string>;
  json?: Fields;
  once?: boolean;
  deadline: Deadline;
}

/** node-vault's check of each request against a schema, which the types here already make. */
const ANY_REQUEST = Object.assign(() => undefined, { validate: () => true });

export const encodePath = (path: string): string => path.split("/").map(encodeURIComponent).join("/");

/** Vault refused a write, maybe only because it had already made it. Advice on rights or settings would then mislead. */
export const refusedAsRepeat = ({ status, mayHaveActed }: Answer): boolean =>
  mayHaveActed === true && status >= 400 && status < 500;

const AFTER_LOST_ANSWER =
  "The answer to an earlier attempt was lost, and Vault may have acted on that one. Try again.";

export function expectOk(answer: Answer, doing: string, code: FaultCode = "store", hint?: string): Answer {
  if (answer.ok) return answer;
  throw new Fault(
    code,
    `cannot ${doing}: ${answer.reason}`,
    refusedAsRepeat(answer) ? AFTER_LOST_ANSWER : hint,
  );
}

/** What Vault puts before a list of errors, as in `1 error occurred: * permission denied`. */
const ERROR_COUNT = /\d+ errors? occurred:\s*\*/g;

function reasonOf(status: number, body: unknown, confidential: (string | undefined)[]): string {
  if (!isFields(body)) return `the server answered ${status} with something other than Vault's JSON`;
  const said = [...digList(body, "errors"), ...digList(body, "warnings")].filter(
    (each) => typeof each === "string",
  );
  const text = quoteServer(said.join("; ").replace(ERROR_COUNT, ""), confidential);
  return `Vault answered ${status}${text && `: ${text}`}`;
}

/** Vault's bare 404. Other 404s explain themselves: no such mount, no such namespace, or a proxy's page. */
export const isAbsent = (answer: Answer): boolean => answer.reason === reasonOf(404, {}, []);

export class VaultClient {
  private readonly transport: Transport;
  private readonly api: NodeVault.client;
  /** How many requests wait for a login. */
  private queued = 0;

  constructor(readonly connection: Connection) {
    this.transport = new Transport(connection);
    // node-vault would keep only the first error of a failure and drop its warnings, so every answer is
    // handed to it as a success and judged here.
    const carry = async (outgoing: Outgoing): Promise<object> => ({
      statusCode: 200,
      body: await this.carry(outgoing),
    });
    this.api = NodeVault({
      "request-promise": { defaults: () => carry },
      commands: {},
      tv4: ANY_REQUEST,
      debug: () => undefined,
    });
    // It reads these from the process's environment by itself.
    Object.assign(this.api, { token: "", pathPrefix: "", namespace: connection.namespace });
  }

  /** From now on, no request with this token goes to an address that would put another in its place. */
  expectOwn(token: string, mayLookUp: boolean): void {
    this.transport.agents.expect(token, mayLookUp);
  }

  /** Waits for a login on behalf of one request, so that a connection can be ready for it by then. */
  async queueBehind<T>(login: Promise<T>): Promise<T> {
    this.queued++;
    return login.finally(() => this.queued--);
  }

  session(token: string | undefined, deadline: Deadline): Session {
    return (method, path, json, options) => {
      // An agent's cache answers two equal logins with one token, which the first job to finish would revoke.
      const headers = token ? { "X-Vault-Token": token } : { "X-Jobguard-Request": crypto.randomUUID() };
      return this.api.request({
        method,
        path: `/${path}`,
        headers,
        json,
        ...options,
        deadline,
      }) as Promise<Answer>;
    };
  }

  private async carry({ method, path, headers, json, once, deadline }: Outgoing): Promise<Answer> {
    const request = { method, headers, body: json && stringify(json), once, following: this.queued };
    const {
      status,
      text,
      headers: received,
      mayHaveActed,
    } = await this.transport.carry(`/v1${path}`, request, deadline);
    const body = parseJson(text);
    const ok = status === 204 || (status === 200 && isFields(body));
    const sent = [
      headers["X-Vault-Token"],
      digText(json, "jwt"),
      digText(json, "secret_id"),
      ...["Authorization", "X-Amz-Security-Token"].map((name) => digText(json, "iam_request_headers", name)),
      ...Object.values(this.connection.headers),
    ];
    return {
      status,
      ok,
      text,
      body: isFields(body) ? body : {},
      reason: ok ? "" : reasonOf(status, body, sent),
      date: received.date,
      mayHaveActed: mayHaveActed && (once || method !== "GET"),
    };
  }
}
