import { generateKeyPairSync } from "node:crypto";
import { chmodSync, chownSync, existsSync, lchownSync, lstatSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { isMap, isSeq, parseDocument, type Document } from "yaml";
import { Fault } from "../base/fault";
import { readEdited } from "../base/files";
import { credentialPath } from "../identity/credential";
import { LIMITS } from "../base/limits";
import type { Settings } from "../policy/policy";
import { policyDocument } from "../policy/schema/document";
import { Source } from "../policy/source";
import { validate } from "../policy/validate";
import type { User } from "../base/users";
import { edit, type Change } from "./change";
import { writeAtomically } from "./files";
import { auditFileFor } from "./starter";

/** What an admin tells `init`. */
export interface Answers {
  pool: string;
  vault: { address: string; ca_cert?: string; namespace?: string };
  repository: string;
  /** The ref whose jobs get the secrets. */
  ref: string;
  secrets: Record<string, string>;
}

const FIRST = `# A job runs only if a rule under allow: matches it. After an edit, run \`jobguard check\`.
# After a change to a rule's secrets, also run \`jobguard vault setup\`.
version: 1
`;

/** A setting that the policy already has is never replaced, and one that differs is an error. */
function settle(document: Document, path: string[], value: string | undefined): void {
  const present: unknown = document.getIn(path);
  if (value === undefined) return;
  if (present === undefined) document.setIn(path, value);
  else if (typeof present !== "object" && String(present) !== value)
    throw new Fault(
      "usage",
      `the policy already has ${path.join(".")}: ${String(present)}`,
      "Give the same, or edit the policy.",
    );
}

/** A new rule goes last, except that one with secrets goes before the rule for the rest of its repository. */
function addRules(document: Document, { repository, ref, secrets }: Answers): void {
  if (!document.has("allow")) document.set("allow", document.createNode([]));
  const rules = document.get("allow");
  if (!isSeq(rules)) return;
  const indexOf = (name: string): number =>
    rules.items.findIndex((rule) => isMap(rule) && rule.get("name") === name);
  if (indexOf(repository) < 0) rules.add(document.createNode({ name: repository, repository }));
  const name = `${repository} ${ref.replace(/^refs\/\w+\//, "")}`;
  if (Object.keys(secrets).length > 0 && indexOf(name) < 0)
    rules.items.splice(indexOf(repository), 0, document.createNode({ name, repository, ref }));
  for (const [variable, place] of Object.entries(secrets)) {
    const rule = rules.items[indexOf(name)];
    if (isMap(rule)) rule.setIn(["secrets", variable], place);
  }
}

/** Writes a first policy, or adds to the one that is there, with its comments. */
export function policyChanges(path: string, answers: Answers): Change[] {
  const before = existsSync(path) ? readEdited(path, "the policy", LIMITS.policyBytes) : undefined;
  if (before) validate(policyDocument, new Source(path, before));
  const document = parseDocument(before ?? FIRST, { schema: "failsafe" });
  const asItWas = document.toString({ lineWidth: 0 });
  settle(document, ["pool"], answers.pool);
  for (const [key, value] of Object.entries(answers.vault)) settle(document, ["vault", key], value);
  if (!before) settle(document, ["vault", "grants"], "rules");
  if (!document.has("audit")) document.setIn(["audit", "file"], auditFileFor(path));
  addRules(document, answers);
  const text = document.toString({ lineWidth: 0 });
  validate(policyDocument, new Source(path, text));
  return text === asItWas
    ? []
    : edit(path, Buffer.from(text), before ? "add to the policy" : "write the policy");
}

export const newKey = (): string =>
  generateKeyPairSync("ec", { namedCurve: "P-256" })
    .privateKey.export({ type: "pkcs8", format: "pem" })
    .toString();

export function keyChanges(settings: Settings, owner: User | undefined): Change[] {
  const path = credentialPath(settings);
  if (!path || existsSync(path) || (settings.vault?.auth?.method ?? "runner-key") !== "runner-key") return [];
  const apply = (): void => {
    writeAtomically(path, newKey(), 0o600);
    if (owner && process.getuid?.() === 0) chownSync(path, owner.uid, owner.gid);
  };
  return [{ description: `make the runner key ${path}`, apply }];
}

/** The runner can still add to its folder, as an update needs. But no job can change or replace `.env`. */
export function lockChanges(envFile: string, owner: User | undefined): Change[] {
  const folder = dirname(envFile);
  if (!owner?.uid || process.getuid?.() !== 0 || (lstatSync(envFile).uid === 0 && statSync(folder).uid === 0))
    return [];
  const apply = (): void => {
    chownSync(folder, 0, owner.gid);
    chmodSync(folder, 0o1775);
    lchownSync(join(folder, ".env"), 0, owner.gid);
    if (lstatSync(envFile).isFile()) chmodSync(envFile, 0o640);
  };
  return [{ description: `keep jobs from changing ${envFile}`, apply }];
}
