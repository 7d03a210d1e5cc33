import { setFlagsFromString } from "node:v8";
import { causeOf, Fault } from "../base/fault";
import { readEdited, writeAll, type Env } from "../base/files";
import { ORIGINS, type Origin } from "../job";
import { LIMITS } from "../base/limits";
import { PolicyFile } from "../policy/load";
import type { Policy } from "../policy/policy";
import { readAudit, type Listener } from "../report/audit-reader";
import { fill, insertsOf } from "../secrets/path";
import { readVaultText } from "../stores/vault/document";
import { VaultStore } from "../stores/vault/store";
import { collect, note, personalSession, personalToken } from "./context";

export const INCLUDE_FLAG = [
  "--include <file>",
  "a file that stands in for the next document included from Vault",
  collect,
] as const;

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
      if (error instanceof Fault && /^secret-(?:missing|deleted)$/.test(error.code) && ifMissing !== "fail")
        return error;
      throw error;
    });
  await file.include(policy, async (place) => {
    const standIn = left.shift();
    if (standIn) return [readEdited(standIn, "the included file", LIMITS.policyBytes)];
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

/** Reads an audit log with warnings on standard error, and progress too if that is a terminal. */
export async function eachAuditLine(path: string, entry: Listener["entry"]): Promise<number> {
  // Each line is garbage at once, which V8 would answer by growing its young heap past 100 MB.
  setFlagsFromString("--semi-space-growth-factor=1");
  let shown = -1;
  const show = (text: string): void => (process.stderr.isTTY ? writeAll(2, `\r\x1b[K${text}`) : undefined);
  const progress = (share: number): void => {
    const percent = Math.floor(share * 100);
    if (percent !== shown) show(`Reading the audit log: ${(shown = percent)}%`);
  };
  const warning = (text: string): void => {
    show("");
    note(`warning: ${text}`);
  };
  try {
    return await readAudit(path, { entry, warning, progress });
  } finally {
    show("");
  }
}
