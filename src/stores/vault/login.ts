import type { Deadline } from "../../deadline";
import { Fault } from "../../fault";
import type { Env } from "../../files";
import { claimsFor, tierOf, type Claims } from "../../identity/claims";
import type { Credential } from "../../identity/credential";
import { parseRunnerKey, signJwt } from "../../identity/runner-key";
import type { Job } from "../../job";
import { dig, digText, type Fields } from "../../json";
import type { Rule, Settings } from "../../policy/policy";
import { encodePath, type VaultClient } from "./client";
import { vaultAddresses, vaultVariable } from "./connection";

/** What a login can draw on. */
export interface Identity {
  settings: Settings;
  env: Env;
  credential: Credential;
  idToken(audience: string, deadline: Deadline): Promise<string>;
}

export interface Applicant {
  role: string;
  claims: Claims;
}

export interface Token {
  value: string;
  /** Seconds, or 0 if not known. */
  lifetime: number;
  /** Whether this login made the token. One that was handed to the runner is not the guard's to revoke. */
  owned: boolean;
}

/** The events whose OIDC token shows that the repository's own people caused them. */
export const OIDC_INTERNAL_EVENTS = [
  ...[
    "push",
    "create",
    "delete",
    "release",
    "schedule",
    "merge_group",
    "workflow_dispatch",
    "repository_dispatch",
  ],
  ...["deployment", "deployment_status", "registry_package", "page_build"],
];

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

export const audienceOf = (settings: Settings, env: Env): string =>
  settings.vault?.auth?.audience ?? vaultAddresses(settings, env)[0];

export function applicantFor(settings: Settings, job: Job, rule?: Rule): Applicant {
  const { method, role } = settings.vault?.auth ?? {};
  // GitHub's token has no origin, so for other events Vault cannot rule out a fork and grants the lowest tier.
  const unproven =
    method === "oidc" && job.platform === "github" && !OIDC_INTERNAL_EVENTS.includes(job.event ?? "");
  return {
    role: rule?.role ?? role ?? (unproven ? "pull-request" : tierOf(job)),
    claims: claimsFor(job, settings.pool, rule),
  };
}

const FIXES: [RegExp, string][] = [
  [/no known key/, "Vault does not have this runner's public key. Add it with `jobguard vault setup`."],
  [
    /verifying token signature/,
    "Vault cannot verify the token. Check the mount's keys, and that Vault can reach the issuer.",
  ],
  [/not yet valid|in the future|is expired/, "The clocks of the runner and Vault differ. Synchronise them."],
  [/audience/, "Make vault.auth.audience equal to the role's bound_audiences."],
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

async function loginFields(
  identity: Identity,
  { role, claims }: Applicant,
  deadline: Deadline,
): Promise<Fields> {
  const { settings, env, credential } = identity;
  const { method, role_id } = settings.vault?.auth ?? {};
  if (method === "oidc") return { role, jwt: await identity.idToken(audienceOf(settings, env), deadline) };
  const text = credential()?.trim() ?? "";
  if (method === "kubernetes") return { role, jwt: text };
  if (method === "approle") return { role_id, secret_id: text };
  return { role, jwt: await signJwt(parseRunnerKey(text), claims, audienceOf(settings, env), new Date()) };
}

export async function loginAt(
  client: VaultClient,
  path: string,
  fields: Fields,
  deadline: Deadline,
): Promise<Token> {
  const { ok, body, reason } = await client.session(undefined, deadline)("POST", encodePath(path), fields);
  const failure = `cannot log in to Vault at ${path}${typeof fields.role === "string" ? ` as ${fields.role}` : ""}`;
  if (!ok)
    throw new Fault("login", `${failure}: ${reason}`, FIXES.find(([pattern]) => pattern.test(reason))?.[1]);
  const value = digText(body, "auth", "client_token");
  if (value) return { value, lifetime: Number(digText(body, "auth", "lease_duration")) || 0, owned: true };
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
    return loginAt(
      client,
      `auth/${authMount(identity.settings)}/login`,
      await loginFields(identity, applicant, deadline),
      deadline,
    );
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
