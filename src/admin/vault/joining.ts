import { hostname } from "node:os";
import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import type { Policy } from "../../policy/policy";
import type { Survey } from "./apply";
import { Browser } from "./browser";
import { differences, type Difference } from "./differences";
import { recordPath } from "./keys/record";
import { NO_WISHES } from "./keys/wishes";
import { planSetup, type Planned } from "./plan";
import { personalSession } from "./session";

// `init` knows only its own host's policy, and the pool's other hosts may have another.

/** A comment, such as the owner's mark, decides nothing. A role that maps a new claim needs it of every host. */
const narrows = ({ change, added, removed }: Difference): boolean =>
  change === "update" &&
  (removed.some((line) => !line.startsWith("#")) || added.some((line) => line.startsWith("claim_mappings.")));

/** Whether the pool has no key but one that was made on this host. One that was copied here has another host's name. */
const isAlone = ({ trust }: Planned, ownKey: string | undefined): boolean =>
  "keys" in trust &&
  [...trust.keys.before.keys()].every(
    (id) =>
      id === ownKey && trust.keys.recorded?.some((entry) => entry.id === id && entry.name === hostname()),
  );

/** `ownKey` is this host's, if it had a policy for the pool before. */
export function expectNoneLosesGrant({ plan, changes }: Survey, ownKey: string | undefined): void {
  const { authMount, layout } = plan;
  const ofKeys = [`auth/${authMount}/config`, recordPath(authMount)];
  const lost = changes.find((each) => !ofKeys.includes(each.path) && narrows(each));
  if (lost && !isAlone(plan, ownKey))
    throw new Fault(
      "usage",
      `the pool ${layout.pool} is set up for another policy, and its hosts would lose some of ${lost.path}`,
      "To join the pool, copy its policy to this host, and run `jobguard install` and `jobguard keygen`. Then give the public key to `jobguard vault setup --public-key`, or see docs/fleet.md. To change the pool, edit the policy of all its hosts, and run `jobguard vault setup`. For a pool of this host's own, give another --pool.",
    );
}

/** Stops where the set-up of this policy would. The host need not have its key yet. */
export async function expectRoomInVault(policy: Policy, ownKey: string | undefined, env: Env): Promise<void> {
  const browser = new Browser(personalSession(policy, env));
  const plan = await planSetup(policy, { remove: false, wishes: NO_WISHES }, env, browser);
  const keys = "keys" in plan.trust ? plan.trust.keys : undefined;
  if (ownKey && keys?.recorded?.some(({ id }) => id === ownKey) && !keys.after.has(ownKey))
    throw new Fault(
      "key",
      `the pool no longer trusts this host's key ${ownKey}`,
      "Delete it, and run this again. `jobguard vault keys` shows when it was retired.",
    );
  expectNoneLosesGrant({ plan, changes: await differences(browser, plan) }, ownKey);
}
