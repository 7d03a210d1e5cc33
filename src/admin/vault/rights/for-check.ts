import { digList, dig } from "../../../base/json";
import { guardPlaces, needsVault, vaultSecretsOf } from "../../../policy/needs";
import type { Policy, Rule } from "../../../policy/policy";
import { fill, replaceInserts } from "../../../secrets/path";
import { applicantFor, methodOf } from "../../../stores/vault/applicant";
import { GUARD_ROLE } from "../../../stores/vault/grant";
import { authMount } from "../../../stores/vault/login";
import { apiPath } from "../../../stores/vault/mounts";
import { Browser } from "../browser";
import { POLICIES, policyName } from "../marks";
import { setupWrites } from "../objects";
import { guardPathsOf, type Planned } from "../plan";
import type { MountFinder } from "../rule-grants";
import { ANY, sampleJobs } from "../sample-jobs";
import { formsOf } from "../templates";
import { addFolders, addIncludes, rolesOf } from "./for-setup";
import { exactly, type Rights } from "./list";

const SECRETS = "For check --vault: READ THE SECRETS that the policy names, to see that their keys exist.";
const ROLES = "For check --vault: see what each role may do.";

/** The paths that the rule's patterns give, with a `+` for a wildcard, and those that Vault spells in another way. */
async function pathsOf(
  policy: Policy,
  rule: Rule,
  path: string,
  browser: Browser,
  mountOf: MountFinder,
): Promise<string[]> {
  const template = replaceInserts(path, (fact) => (fact === "pool" ? (policy.pool ?? "") : `\${${fact}}`));
  const mount = await mountOf(template);
  const jobs = [
    ...(await sampleJobs(policy, rule, template, mount, new Browser())),
    ...(await sampleJobs(policy, rule, template, mount, browser)),
  ];
  return jobs.flatMap((job) => {
    try {
      return [fill(template, job, policy.pool)];
    } catch {
      // The check reports such a path, and reads nothing.
      return [];
    }
  });
}

async function addSecret(rights: Rights, path: string, mountOf: MountFinder): Promise<void> {
  const mount = await mountOf(path);
  const segments = exactly(apiPath(mount, path)).split("/");
  if (mount.kv && !mount.path.includes(ANY))
    rights.add(SECRETS, segments.map((each) => (each.includes(ANY) ? "+" : each)).join("/"), "read");
}

/** With `--oidc` the plan is for a second mount, and the check still looks at the policy's own. */
async function addRoles(rights: Rights, policy: Policy, browser: Browser, plan?: Planned): Promise<void> {
  if (["approle", "token"].includes(methodOf(policy))) return;
  const mount = authMount(policy);
  const [made, writes] = [plan ? rolesOf(plan) : [], new Map(plan && setupWrites(plan))];
  const rules = policy.allow.filter((rule) => needsVault(policy, rule));
  const named = rules.flatMap((rule) => {
    const isOwn = plan && !rule.role && !policy.vault?.auth?.role;
    return isOwn ? [] : applicantFor(policy, { origin: "internal" }, rule).role;
  });
  for (const name of new Set([GUARD_ROLE, ...made, ...named])) {
    const [path, own] = [exactly(`auth/${mount}/role/${name}`), policyName(mount, name)];
    rights.add(ROLES, path, "read");
    if (name === GUARD_ROLE && guardPlaces(policy).length === 0) continue;
    const planned = writes.get(`auth/${plan?.authMount}/role/${name}`);
    const role = planned ?? (await browser.read(path));
    const policies = planned ? [own, `${own}-extra`] : digList(role, "token_policies").map(String);
    for (const each of [...policies, ...(dig(role, "token_no_default_policy") ? [] : ["default"])])
      rights.add(ROLES, exactly(POLICIES + each), "read");
  }
}

export async function addCheck(
  rights: Rights,
  policy: Policy,
  browser: Browser,
  mountOf: MountFinder,
  plan?: Planned,
): Promise<void> {
  await addIncludes(rights, policy, mountOf);
  await addRoles(rights, policy, browser, plan);
  for (const { place } of guardPlaces(policy))
    await addSecret(rights, guardPathsOf(policy, place)[0] ?? "", mountOf);
  for (const rule of policy.allow)
    for (const [, { path, post }] of vaultSecretsOf(policy, rule)) {
      for (const form of formsOf(policy, rule, path)) await addFolders(rights, form, mountOf);
      for (const each of post ? [] : await pathsOf(policy, rule, path, browser, mountOf))
        await addSecret(rights, each, mountOf);
    }
}
