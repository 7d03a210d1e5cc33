import { Fault } from "../../base/fault";
import { dig, digList, digText, isFields, type Fields } from "../../base/json";
import { TIERS } from "../../identity/claims";
import { ISSUER } from "../../identity/runner-key";
import type { Policy } from "../../policy/policy";
import { GUARD_ROLE, RULE_ROLE_PREFIX } from "../../stores/vault/grant";
import type { Browser } from "./browser";
import { ownerIn, policyName } from "./marks";
import { isTicket } from "./turn";

/** What Vault has at a pool's login mount. */
export interface LoginMount {
  path: string;
  /** Absent until it is enabled. */
  accessor?: string;
  config?: Fields;
  /** The roles that a set-up made, by name. */
  own: Map<string, unknown>;
  /** The names of all others. */
  others: string[];
}

export const isSetupsName = (role: string): boolean =>
  role.startsWith(RULE_ROLE_PREFIX) || [GUARD_ROLE, ...TIERS].includes(role);

export const isMadeBySetup = (mount: string, name: string, role: unknown): boolean =>
  digList(role, "token_policies").some(
    (each) => String(each).toLowerCase() === policyName(mount, name).toLowerCase(),
  );

export async function readLoginMount(browser: Browser, path: string): Promise<LoginMount> {
  const entry = dig(await browser.read("sys/auth"), `${path}/`);
  const [own, type] = [new Map<string, unknown>(), digText(entry, "type")];
  if (!entry) return { path, own, others: [] };
  if (type !== "jwt" && type !== "oidc") throw notOurs(path, `is a login of the type ${type}`);
  const names = (await browser.list(`auth/${path}/role`)).filter((name) => !isTicket(name));
  for (const name of names.filter(isSetupsName)) {
    const role = await browser.read(`auth/${path}/role/${name}`);
    if (isMadeBySetup(path, name, role)) own.set(name, role);
  }
  const config = await browser.read(`auth/${path}/config`);
  return {
    path,
    accessor: digText(entry, "accessor"),
    config: isFields(config) ? config : undefined,
    own,
    others: names.filter((name) => !own.has(name)),
  };
}

const notOurs = (mount: string, why: string): Fault =>
  new Fault(
    "policy",
    `auth/${mount} ${why}, so nothing was changed`,
    "Each pool needs a login mount of its own. Leave vault.auth.mount out, or set another.",
  );

/** The roles that the policy logs in to by name. Vault ignores their case. */
export const namedRoles = ({ allow, vault }: Policy): string[] =>
  [vault?.auth?.role, ...allow.map(({ role }) => role)].flatMap((role) => role?.toLowerCase() ?? []);

const poolsOf = (role: unknown): string[] =>
  [dig(role, "bound_claims", "pool") ?? []].flat().map((pool) => String(pool));

/** A new source of keys, or a new issuer, would lock out whoever logs in there now. */
function whyForeign(config: Fields, oidc: boolean): string | undefined {
  const hasKeys = digList(config, "jwt_validation_pubkeys").length > 0;
  const hasIssuer = digText(config, "oidc_discovery_url") !== undefined;
  if (oidc ? hasKeys : hasIssuer) return "serves the other login method, and its runners would be locked out";
  if (!hasKeys && !hasIssuer)
    return "takes its keys from elsewhere, such as a jwks_url, and its users would be locked out";
  const issuer = digText(config, "bound_issuer") ?? "any issuer";
  return hasKeys && issuer !== ISSUER
    ? `takes tokens of ${issuer}, and its users would be locked out`
    : undefined;
}

/**
 * Every key on a mount can sign for every role there, so two pools on one would read each other's secrets. A mount is
 * the pool's if a set-up has made roles there for no other, or if nobody uses it yet.
 */
export async function expectOwnMount(
  browser: Browser,
  { path, config, own, others }: LoginMount,
  policy: Policy,
  oidc: boolean,
): Promise<void> {
  const why = config && whyForeign(config, oidc);
  if (why) throw notOurs(path, why);
  const described = ownerIn(digText(await browser.read("sys/auth"), `${path}/`, "description"))?.pool;
  const pools = [described ?? [], ...[...own.values()].map(poolsOf)].flat();
  const other = pools.find((pool) => pool !== policy.pool);
  if (other) throw notOurs(path, `belongs to the pool ${other}`);
  if (described || own.size > 0) return;
  for (const name of others) {
    const bound = poolsOf(await browser.read(`auth/${path}/role/${name}`));
    const isForPool =
      bound.length > 0 ? bound.includes(policy.pool ?? "") : namedRoles(policy).includes(name);
    if (!isForPool) throw notOurs(path, `is in use by someone else, with the role ${name}`);
  }
}
