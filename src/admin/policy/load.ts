import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { causeOf, Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import { ORIGINS, type Origin } from "../../job";
import { DEFAULT_POLICY, PolicyFile } from "../../policy/load";
import type { Policy, Settings } from "../../policy/policy";
import { readPolicyText } from "../../policy/read";
import { fill, insertsOf } from "../../secrets/path";
import { readVaultText } from "../../stores/vault/document";
import { VaultStore } from "../../stores/vault/store";
import { personalSession, personalToken } from "../vault/session";

export const policyPath = (env: Env, given?: string): string =>
  given ?? (env.JOBGUARD_POLICY || DEFAULT_POLICY);

/** For commands that also work where there is no policy, from variables alone. */
export function optionalSettings(env: Env, given?: string): Settings {
  const path = policyPath(env, given);
  return path === DEFAULT_POLICY && !existsSync(path)
    ? { folder: resolve(".") }
    : new PolicyFile(path).validate();
}

const isMissingOrDeleted = ({ code }: Fault): boolean =>
  code === "secret-missing" || code === "secret-deleted";

/** The policy with all it includes. A document in Vault comes from a stand-in, else from Vault if `env` is given. */
export async function loadPolicy(
  path: string,
  standIns: string[] = [],
  env?: Env,
  /** What to do about a document that Vault does not have. Before the first set-up there may be none. */
  ifMissing: "fail" | "leave out" = "fail",
): Promise<{ policy: Policy; unread: string[] }> {
  const file = new PolicyFile(path);
  const policy = file.validate();
  const [left, unread]: [string[], string[]] = [[...standIns], []];
  const fromVault = (place: string, origin: Origin, given: Env): Promise<string | Fault> =>
    readVaultText(
      new VaultStore(personalSession(policy, given), policy.vault),
      fill(place, { origin }, policy.pool),
      "policy",
    ).catch((error: unknown) => {
      if (error instanceof Fault && isMissingOrDeleted(error) && ifMissing !== "fail") return error;
      throw error;
    });
  await file.include(policy, async (place) => {
    const standIn = left.shift();
    if (standIn) return [readPolicyText(standIn, "the included file")];
    if (!env || !personalToken(env)) {
      unread.push(
        `the rules in ${place} were not read. Give that document with --include${env ? ", or set VAULT_TOKEN" : ""}`,
      );
      return [];
    }
    // Where the place has `${origin}`, grants must cover the document of each origin that has one.
    const origins: readonly Origin[] =
      ifMissing !== "fail" && insertsOf(place).includes("origin") ? ORIGINS : ["unknown"];
    const found = await Promise.all(origins.map((origin) => fromVault(place, origin, env)));
    const texts = found.filter((each) => typeof each === "string");
    if (texts.length === 0) unread.push(`the rules in ${place} were not read: ${causeOf(found[0])}`);
    return [...new Set(texts)];
  });
  if (left.length > 0)
    throw new Fault("usage", `the policy includes no document from Vault that ${left[0]} could stand in for`);
  return { policy, unread };
}

/** With tiers, rules in Vault are not read: they must not widen what an OIDC role trusts. */
export async function loadForSetup(
  path: string,
  standIns: string[] | undefined,
  env: Env,
): Promise<{ policy: Policy; unread: string[] }> {
  const byRule = new PolicyFile(path).validate().vault?.grants === "rules";
  const { policy, unread } = await loadPolicy(
    path,
    byRule ? standIns : [],
    byRule ? env : undefined,
    "leave out",
  );
  return { policy, unread: byRule ? unread : [] };
}
