import { Fault } from "../base/fault";
import type { Rule } from "../policy/policy";
import type { Reference } from "../secrets/reference";
import { keyReference } from "../stores/github/key";
import type { Session } from "../stores/vault/client";
import { RUN_SETUP, VaultStore } from "../stores/vault/index";
import type { Run } from "./run";

// Whoever has the GitHub App's key has all that the App may do. So a job gets nothing that opens it.

export function expectKeyNotGiven({ settings }: Run, rule: Rule, references: Reference[]): void {
  const key = keyReference(settings);
  const isKey = (each: Reference): boolean =>
    each.store === key?.store && each.path === key.path && (!each.key || !key.key || each.key === key.key);
  if (references.some(isKey))
    throw new Fault(
      "policy",
      `rule "${rule.name}" would give the job the GitHub App's key`,
      "Give it a github: token instead.",
    );
  if (rule.export_aws && key?.store === "aws")
    throw new Fault(
      "policy",
      "export_aws would let the job read the GitHub App's key",
      "Keep that key in another store.",
    );
}

/** Set-up denies it to every job's role. But set-up may not have run, and some logins have one role for all. */
export async function expectKeyClosedTo(session: Session, { settings }: Run): Promise<void> {
  const key = keyReference(settings);
  if (key?.store !== "vault") return;
  try {
    await new VaultStore(session, settings.vault).read(key);
  } catch (error) {
    if (error instanceof Fault && error.code === "secret-forbidden") return;
    throw error;
  }
  throw new Fault(
    "login",
    "the job's Vault token could read the GitHub App's key, so it is not handed over",
    `${RUN_SETUP}, or deny ${key.path} to the job's role.`,
  );
}
