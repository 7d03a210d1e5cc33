import type { Deadline } from "../../base/deadline";
import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import { dig, digList, digText, type Fields } from "../../base/json";
import type { Credential } from "../../identity/credential";
import { parseRunnerKey, signJwt } from "../../identity/runner-key";
import type { Settings } from "../../policy/policy";
import { ownAddress, vaultAddresses, vaultVariable } from "./address";
import type { Applicant } from "./applicant";
import { encodePath, refusedAsRepeat, type VaultClient } from "./client";
import { RULE_ROLE_PREFIX } from "./grant";

/** What a login can draw on. */
export interface Identity {
  settings: Settings;
  env: Env;
  credential: Credential;
  idToken(audience: string, deadline: Deadline): Promise<string>;
}

export interface Token {
  value: string;
  /** Seconds, or 0 if not known. */
  lifetime: number;
  /** Whether this login made the token. One that was handed to the runner is not the guard's to revoke. */
  owned: boolean;
  /** Vault does not store it, and can neither renew nor revoke it. */
  isBatch?: boolean;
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

/** Vault's words for a failed login, and what mends it. The first row that matches is taken. */
const FIXES: [RegExp, string][] = [
  [/no known key/, "Vault does not have this runner's public key. Add it with `jobguard vault setup`."],
  [
    /verifying token signature/,
    "Vault cannot verify the token. Check the mount's keys, and that Vault can reach the issuer.",
  ],
  [/not yet valid|in the future|is expired/, "The clocks of the runner and Vault differ. Synchronise them."],
  [
    /audience/,
    "Run `jobguard vault setup`, or make vault.auth.audience equal to the role's bound_audiences.",
  ],
  [
    /invalid issuer/,
    "The mount is for another issuer. The runner key and OIDC each need a mount of their own.",
  ],
  [
    /could not be found|missing role|invalid role name/,
    "Create the role with `jobguard vault setup`, or correct vault.auth.role.",
  ],
  [/role_type/, "Write the role again with role_type=jwt."],
  [
    /could not load (?:backend )?configuration/,
    "The mount has no configuration. Run `jobguard vault setup`.",
  ],
  [/claim/, "The role does not accept this job. `jobguard doctor` shows the claims that are sent."],
  [
    /invalid role or secret|invalid secret id|invalid role id/i,
    "Check role_id, and that the secret id is neither expired nor used up.",
  ],
  [/not authorized/, "Add the pod's service account and namespace to the role."],
  [/sealed/, "Unseal Vault."],
  [/namespace not found/, "Correct vault.namespace."],
  [
    /permission denied|no handler/,
    "Check that the mount exists (`jobguard vault setup`), the namespace, and the role's token_bound_cidrs.",
  ],
];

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
): Promise<Token> {
  const answer = await client.session(undefined, deadline)("POST", encodePath(path), fields);
  const { ok, body, reason } = answer;
  const failure = `cannot log in to Vault at ${path}${typeof fields.role === "string" ? ` as ${fields.role}` : ""}`;
  if (fields.secret_id && refusedAsRepeat(answer))
    throw new Fault("login", `${failure}: ${reason}`, SPENT_UNANSWERED);
  if (!ok)
    throw new Fault("login", `${failure}: ${reason}`, FIXES.find(([pattern]) => pattern.test(reason))?.[1]);
  const value = digText(body, "auth", "client_token");
  if (value) {
    const isRulesOwn = typeof fields.role === "string" && fields.role.startsWith(RULE_ROLE_PREFIX);
    // Both the default policy and a rule's own let a token look itself up.
    client.expectOwn(value, isRulesOwn || digList(body, "auth", "policies").includes("default"));
    const lifetime = Number(digText(body, "auth", "lease_duration")) || 0;
    return { value, lifetime, owned: true, isBatch: digText(body, "auth", "token_type") === "batch" };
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
  if (identity.settings.vault?.auth?.method !== "token") {
    const path = `auth/${authMount(identity.settings)}/login`;
    const attempt = async (audience: string): Promise<Token> =>
      loginAt(client, path, await loginFields(identity, applicant, audience, deadline), deadline);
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
