import { Fault } from "../../base/fault";
import type { Fields } from "../../base/json";
import type { Place } from "../../secrets/reference";
import { encodePath, expectOk, type Answer, type Method, type Session } from "../../stores/vault/client";
import { apiPath } from "../../stores/vault/mounts";
import { VaultStore } from "../../stores/vault/store";

// Why Vault refused an admin's request. Only a 403 is the token's fault.

/** Vault wants `sudo` for these, beside the usual right. */
const ROOT_PROTECTED = /^(?:sys\/auth\/.|sys\/leases\/lookup\/.|auth\/token\/accessors)/;
const LISTING = /\/?\?list=true.*$/;

/** Vault's words for a refusal, and what mends it. */
const CAUSES: [RegExp, string][] = [
  [
    /oidc discovery URL/,
    "Vault itself must reach the issuer and trust its certificate. Check --issuer, --issuer-ca, and Vault's own network and proxy.",
  ],
  [
    /maximum number of strings|exceeds allowed element count/,
    "That is more values than the server takes in one request: on OpenBao 1,000, unless its listener sets max_request_json_strings. Use patterns or split the rule. If they are keys, use method: transit.",
  ],
];

const ASK_FOR_RIGHTS = "`jobguard vault rights` prints all that it needs, with --check or --prune for those.";

function lackingRight(method: Method, path: string): string {
  const place = decodeURIComponent(path.replace(LISTING, "/"));
  const usual = {
    GET: [LISTING.test(path) ? "list" : "read"],
    POST: ["create", "update"],
    DELETE: ["delete"],
  };
  const rights = [...usual[method], ...(ROOT_PROTECTED.test(path) ? ["sudo"] : [])];
  return `Your token needs ${JSON.stringify(rights)} on ${place}, unless it has expired. ${ASK_FOR_RIGHTS}`;
}

const VERBS = { GET: "read", POST: "write", DELETE: "remove" };

export class Forbidden extends Fault {}

export function expectDone(answer: Answer, method: Method, path: string): Answer {
  const doing = LISTING.test(path) ? `list ${path.replace(LISTING, "")}` : `${VERBS[method]} ${path}`;
  if (answer.status === 403)
    throw new Forbidden("store", `cannot ${doing}: ${answer.reason}`, lackingRight(method, path));
  return expectOk(answer, doing, "store", CAUSES.find(([words]) => words.test(answer.reason))?.[1]);
}

export const send = async (session: Session, method: Method, path: string, body?: Fields): Promise<Answer> =>
  expectDone(await session(method, path, body), method, path);

/** For work in which a folder that cannot be listed must not pass for an empty one. */
export const stoppingAtRefusals =
  (session: Session): Session =>
  async (method, path, ...rest) => {
    const answer = await session(method, path, ...rest);
    return answer.status === 403 && LISTING.test(path) ? expectDone(answer, method, path) : answer;
  };

/** Reads with an admin's token, where a refusal is not about a job's grant. */
export class AdminStore extends VaultStore {
  override async get(place: Place): ReturnType<VaultStore["get"]> {
    const { path } = place;
    const found = await super.get(place).catch((error: unknown) => {
      if (!(error instanceof Fault) || error.code !== "secret-forbidden") throw error;
      throw new Forbidden(
        "store",
        `cannot read ${path}: there is no such mount, or your token has no right on it`,
        `Your token needs ["read"] on ${path.replace("/", "/data/")}, if the mount is KV v2 and has one segment. ${ASK_FOR_RIGHTS}`,
      );
    });
    if (found.answer.status === 403)
      expectDone(found.answer, "GET", encodePath(found.mount ? apiPath(found.mount, path) : path));
    return found;
  }
}

/** For what a token that could set a pool up in 0.2.0 may not be allowed. Gives the refusal in place of the result. */
export function ifAllowed<T>(work: Promise<T>): Promise<T | Forbidden> {
  return work.catch((error: unknown) => {
    if (error instanceof Forbidden) return error;
    throw error;
  });
}
