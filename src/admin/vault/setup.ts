import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import type { Policy } from "../../policy/policy";
import { vaultVariable } from "../../stores/vault/address";
import { personalToken, personalSession } from "./session";
import { applySetup, differences, setupScript, type Difference } from "./apply";
import { Browser } from "./browser";
import { planSetup, type SetupOptions } from "./plan";

/** A pool's set-up, planned against what Vault has. Nothing is changed before `apply`. */
export interface PoolSetup {
  policy: Policy;
  plan: Awaited<ReturnType<typeof planSetup>>;
  warnings: string[];
  /** The same set-up as `vault` commands. */
  script(): string;
  differences(): Promise<Difference[]>;
  /** Gives the paths that it wrote. */
  apply(): Promise<string[]>;
}

/** With `print`, it can do without a token, and then knows nothing of what Vault has. */
export async function planPool(
  { policy, unread }: { policy: Policy; unread: string[] },
  options: SetupOptions & { print?: boolean },
  env: Env,
): Promise<PoolSetup> {
  const session = options.print && !personalToken(env) ? undefined : personalSession(policy, env);
  const browser = new Browser(session);
  const plan = await planSetup(policy, options, env, browser);
  // A slip in an include's path would otherwise take the grants of all its rules away.
  if (plan.isLive && unread.length > 0)
    throw new Fault(
      "usage",
      `${unread[0]}. The pool is in use, so nothing was changed`,
      "Store that document first, or give it with --include.",
    );
  const blind =
    "with no VAULT_TOKEN this assumes KV v2, and the script replaces any keys that the mount has and removes no role";
  return {
    policy,
    plan,
    warnings: session ? unread : [...unread, blind],
    script: () => setupScript(plan, policy.vault?.namespace ?? vaultVariable(env, "NAMESPACE")),
    differences: () => differences(browser, plan),
    apply: () => applySetup(session ?? personalSession(policy, env), plan),
  };
}
