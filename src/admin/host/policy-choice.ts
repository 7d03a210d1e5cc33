import { existsSync } from "node:fs";
import { isAbsolute } from "node:path";
import { Fault } from "../../base/fault";
import { DEFAULT_POLICY } from "../../policy/load";
import { under } from "../../system/files";
import { ownAccounts, withSudoer } from "../../system/owners";
import { expectTrusted } from "../../system/trusted";
import type { NamedPolicy } from "../policy/load";
import { Registry } from "./registry";
import { envFileOf, isTrusted, singleUseOf, variablesOf, type Host } from "./runner";
import { startingVariables } from "./starting-variables";

// Which policy a runner has. Its `.env` says so, but on most runners a job can write that.

/** Where the admin can name the policy: with a flag, and with a variable of the shell. */
export interface Policies {
  flag?: string;
  shell?: string;
}

export interface ChosenPolicy extends NamedPolicy {
  /** Present if the file is root's, but only `.env` says that it is this runner's. Nothing may be changed on its word. */
  doubt?: Fault;
}

export const CONFIRM = "If that is the runner's policy, name it with --policy.";

function choose(host: Host, { flag, shell }: Policies): ChosenPolicy {
  const named = (path: string): ChosenPolicy => ({ path, owners: withSudoer() });
  const found = (path: string): ChosenPolicy => ({ path, owners: ownAccounts() });
  if (flag) return named(flag);
  const envFile = envFileOf(host);
  const isAdmins = !envFile || isTrusted(host, envFile);
  const recorded = singleUseOf(host)?.policy ?? new Registry(host).entry.policy;
  const inherited = startingVariables(host).JOBGUARD_POLICY;
  const inFile = variablesOf(host).get("JOBGUARD_POLICY");
  // A job can take the line out, too.
  const path = inFile ?? inherited ?? (isAdmins || recorded === DEFAULT_POLICY ? undefined : recorded);
  if (!path || path === shell) return shell ? named(shell) : found(DEFAULT_POLICY);
  if ([recorded ?? DEFAULT_POLICY, inherited].includes(path)) return found(path);

  const exists = isAbsolute(path) && existsSync(under(host.root, path));
  if (isAdmins && (exists || !recorded)) return found(path);
  const doubt = new Fault(
    "usage",
    `${envFile} names the policy ${path}, ${recorded ? `but install was given ${recorded}` : "and a job can write that file"}`,
    CONFIRM,
  );
  if (recorded || !exists || !isTrusted(host, under(host.root, path))) throw doubt;
  return { ...found(path), doubt };
}

/** The runner's policy, by its path on the future system. Throws unless root may read what it says. */
export function policyOf(host: Host, policies: Policies): ChosenPolicy {
  const chosen = choose(host, policies);
  expectTrusted(under(host.root, chosen.path), "the policy", chosen.owners, host.root);
  return chosen;
}

/** For a command that changes the policy, or acts on all of it. */
export function confirmed(policy: ChosenPolicy): NamedPolicy {
  if (policy.doubt) throw policy.doubt;
  return policy;
}
