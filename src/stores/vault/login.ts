import type { Deadline } from "../../base/deadline";
import { causeOf, Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import { dig, digList, digText, type Fields } from "../../base/json";
import type { Credential } from "../../identity/credential";
import { parseRunnerKey, signJwt } from "../../identity/runner-key";
import type { Settings } from "../../policy/policy";
import { ownAddress, vaultAddresses, vaultVariable } from "./address";
import { methodOf, type Applicant } from "./applicant";
import { encodePath, expectOk, refusedAsRepeat, type VaultClient } from "./client";
import { RULE_ROLE_PREFIX } from "./grant";
import { ownMountFixes, POOL_FIXES, type Fixes } from "./login-fixes";
import type { Signer } from "./transit/signer";

/** What a login can draw on. */
export interface Identity {
  settings: Settings;
  env: Env;
  credential: Credential;
  idToken(audience: string, deadline: Deadline): Promise<string>;
  /** On a single-use runner, root logs in as the host and signs. */
  rootSigner?: Signer;
}

/** The host could not log in or sign. Vault's words are then not about the job's role, whatever they look like. */
export class HostFault extends Fault {}

export interface Token {
  value: string;
  /** Seconds, or 0 if not known. */
  lifetime: number;
  /** Whether this login made the token. One that was handed to the runner is not the guard's to revoke. */
  owned: boolean;
  /** Vault does not store it, and can neither renew nor revoke it. */
  isBatch?: boolean;
  /** How many requests it can make, or 0 for any number. */
  uses?: number;
}

export function authMount({ vault, pool }: Settings): string {
  const { method, mount } = vault?.auth ?? {};
  if (mount) return mount;
  if (method === "kubernetes" || method === "approle") return method;
  if (pool) return `jobguard-${pool}`;
  throw new Fault(
    "policy",
    "the policy names no pool, which gives Vault's login mount its name",
    "Set pool, or vault.auth.mount.",
  );
}

/** The audience, and then the agent's address, which 0.1.0 took for it and a role may still be bound to. */
export function audiencesOf(settings: Settings, env: Env): [string, string?] {
  const stated = settings.vault?.auth?.audience;
  if (stated) return [stated];
  const [own, [first]] = [ownAddress(settings, env), vaultAddresses(settings, env)];
  return own === first ? [own] : [own, first];
}

const SPENT_UNANSWERED =
  "The answer to an earlier attempt was lost, and that attempt may have used up the secret id. Give the runner a new one.";

async function loginFields(
  identity: Identity,
  { role, claims }: Applicant,
  audience: string,
  deadline: Deadline,
): Promise<Fields> {
  const { settings, credential } = identity;
  const { method, role_id } = settings.vault?.auth ?? {};
  if (method === "oidc") return { role, jwt: await identity.idToken(audience, deadline) };
  const text = credential()?.trim() ?? "";
  if (method === "kubernetes") return { role, jwt: text };
  if (method === "approle") return { role_id, secret_id: text };
  return { role, jwt: await signJwt(parseRunnerKey(text), claims, audience, new Date()) };
}

export async function loginAt(
  client: VaultClient,
  path: string,
  fields: Fields,
  deadline: Deadline,
  fixes: Fixes = POOL_FIXES,
): Promise<Token> {
  const answer = await client.session(undefined, deadline)("POST", encodePath(path), fields);
  const { ok, body, reason } = answer;
  const failure = `cannot log in to Vault at ${path}${typeof fields.role === "string" ? ` as ${fields.role}` : ""}`;
  if (fields.secret_id && refusedAsRepeat(answer))
    throw new Fault("login", `${failure}: ${reason}`, SPENT_UNANSWERED);
  if (!ok)
    throw new Fault("login", `${failure}: ${reason}`, fixes.find(([pattern]) => pattern.test(reason))?.[1]);
  const value = digText(body, "auth", "client_token");
  if (value) {
    const isRulesOwn = typeof fields.role === "string" && fields.role.startsWith(RULE_ROLE_PREFIX);
    // Both the default policy and a rule's own let a token look itself up.
    client.expectOwn(value, isRulesOwn || digList(body, "auth", "policies").includes("default"));
    const lifetime = Number(digText(body, "auth", "lease_duration")) || 0;
    const uses = Number(digText(body, "auth", "num_uses")) || 0;
    return { value, lifetime, uses, owned: true, isBatch: digText(body, "auth", "token_type") === "batch" };
  }
  const mfa = dig(body, "auth", "mfa_requirement");
  throw new Fault(
    "login",
    `${failure}: its answer has no token`,
    mfa ? "Exempt this mount from login MFA." : undefined,
  );
}

export async function login(
  client: VaultClient,
  identity: Identity,
  applicant: Applicant,
  deadline: Deadline,
): Promise<Token> {
  const method = methodOf(identity.settings);
  if (method !== "token") {
    const path = `auth/${authMount(identity.settings)}/login`;
    const attempt = async (audience: string): Promise<Token> => {
      const fields = await loginFields(identity, applicant, audience, deadline);
      const isOwnMount = method === "kubernetes" || method === "approle";
      const fixes = isOwnMount ? ownMountFixes(method, "vault.auth", digText(fields, "jwt")) : POOL_FIXES;
      return loginAt(client, path, fields, deadline, fixes);
    };
    const [audience, earlier] = audiencesOf(identity.settings, identity.env);
    return attempt(audience).catch((error: unknown) => {
      if (earlier && error instanceof Fault && error.message.includes("invalid audience"))
        return attempt(earlier);
      throw error;
    });
  }
  const value = (identity.credential() ?? vaultVariable(identity.env, "TOKEN"))?.trim();
  if (!value)
    throw new Fault(
      "login",
      "there is no Vault token",
      "Name its file in vault.auth.key, or set VAULT_TOKEN.",
    );
  return { value, lifetime: 0, owned: false };
}

/** Gives the reason if the token may still be alive. */
export async function revoke(
  client: VaultClient,
  token: string,
  deadline: Deadline,
): Promise<string | undefined> {
  try {
    const answer = await client.session(token, deadline)("POST", "auth/token/revoke-self");
    if (answer.reason.includes("batch tokens")) return undefined;
    // Vault refuses a token that an earlier attempt revoked. But a gateway's refusal can look just the same.
    if (refusedAsRepeat(answer))
      return "the answer to its revocation was lost, and a second attempt was refused";
    expectOk(answer, "revoke the Vault token");
    if (answer.status !== 204 && !answer.body.request_id)
      return "the answer to its revocation was not Vault's";
    return undefined;
  } catch (error) {
    return causeOf(error);
  }
}
