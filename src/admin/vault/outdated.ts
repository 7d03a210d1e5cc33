import type { Env } from "../../base/files";
import type { Policy } from "../../policy/policy";
import { GUARD_ROLE } from "../../stores/vault/grant";
import type { Browser } from "./browser";
import { differences } from "./differences";
import { NO_WISHES } from "./keys/wishes";
import { policyName } from "./marks";
import { planSetup } from "./plan";

/** A line of a difference that changes what a job can do: `path "secret/app" {...}` or `token_type = batch`. */
const PATH_OR_TOKEN_TYPE = /^(?:path|token_type) /;

/** With grants: rules, the roles that lack a path, a POST's field or the kind of token that set-up would now give them. */
export async function outdatedRoles(policy: Policy, env: Env, browser: Browser): Promise<string[]> {
  const plan = await planSetup(policy, { wishes: NO_WISHES }, env, browser);
  const lacking = (await differences(browser, plan))
    .filter(({ added }) => added.some((line) => PATH_OR_TOKEN_TYPE.test(line)))
    .map(({ path }) => path);
  const { authMount, rules = [] } = plan;
  return [GUARD_ROLE, ...rules.map(({ role }) => role)].filter((role) =>
    [`auth/${authMount}/role/${role}`, `sys/policies/acl/${policyName(authMount, role)}`].some((path) =>
      lacking.includes(path),
    ),
  );
}
