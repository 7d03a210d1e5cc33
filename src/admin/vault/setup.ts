import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import type { Policy } from "../../policy/policy";
import { applySetup, rotationPath, type Done, type Survey } from "./apply";
import { Browser } from "./browser";
import { differences } from "./differences";
import { expectPossible } from "./keys/plan";
import type { KeyEntry } from "./keys/record";
import { keyWishes, type KeyOptions } from "./keys/wishes";
import { planSetup, type Planned, type SetupOptions } from "./plan";
import { personalToken, personalSession } from "./session";

export interface PoolOptions extends Omit<SetupOptions, "wishes" | "seen">, KeyOptions {
  /** The plan is only printed, so it can do without a token. It then knows nothing of what Vault has. */
  print?: boolean;
  terraform?: boolean;
  /** Throws if a plan is not to be carried out. */
  approve?(survey: Survey): void;
}

/** A pool's set-up, planned against what Vault has. Nothing is changed before `apply`. */
export interface PoolSetup extends Survey {
  warnings: string[];
  done: Done;
  /** Gives the plan that Vault now follows. */
  apply(): Promise<Planned>;
}

const BLIND =
  "with no VAULT_TOKEN this assumes that each secret is on a KV v2 mount named by its first segment, that folders are spelled in a usual way, and that the pool has no other key or setting";

export async function planPool(
  {
    policy,
    unread,
    includedRoles,
  }: { policy: Policy; unread: string[] } & Pick<SetupOptions, "includedRoles">,
  options: PoolOptions,
  env: Env,
): Promise<PoolSetup> {
  const wishes = { ...keyWishes(policy, options), isUndated: options.terraform };
  const session =
    (options.print || options.terraform) && !personalToken(env) ? undefined : personalSession(policy, env);
  const unseen = new Set<string>();
  const survey = async (seen?: KeyEntry[]): Promise<Survey> => {
    const browser = new Browser(session);
    const plan = await planSetup(policy, { ...options, wishes, seen, includedRoles }, env, browser);
    const found = { plan, changes: await differences(browser, plan) };
    for (const warning of browser.warnings) unseen.add(warning);
    options.approve?.(found);
    return found;
  };

  const { plan, changes } = await survey();
  // A slip in an include's path would otherwise take the grants of all its rules away.
  if (plan.isLive && unread.length > 0)
    throw new Fault(
      "usage",
      `${unread[0]}. The pool is in use, so nothing was changed`,
      "Store that document first, or give it with --include.",
    );
  if ("keys" in plan.trust) expectPossible(plan.trust.keys, wishes, !plan.config);
  if (wishes.rotate) changes.push({ path: rotationPath(plan), change: "update", added: [], removed: [] });
  const done: Done = { written: new Set(), removed: new Set(), keys: new Set(), warnings: [] };
  return {
    ...{ plan, changes, done },
    warnings: session ? [...unread, ...unseen] : [...unread, BLIND],
    apply: () =>
      applySetup(
        { session: session ?? personalSession(policy, env), survey, rotate: wishes.rotate, done },
        { plan, changes },
      ),
  };
}
