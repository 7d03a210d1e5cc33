import { existsSync } from "node:fs";
import { isMap, isSeq, parseDocument, type Document, type YAMLMap } from "yaml";
import { Fault } from "../base/fault";
import { readEdited } from "../base/files";
import { LIMITS } from "../base/limits";
import { rulesFor } from "../policy/decide";
import { exampleOf } from "../policy/example";
import { compilePatterns, exact } from "../policy/pattern";
import type { Rule } from "../policy/policy";
import { policyDocument } from "../policy/schema/document";
import { Source } from "../policy/source";
import { validate } from "../policy/validate";
import { edit, type Change } from "./change";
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

const KEYS_OF_INIT = ["name", "repository", "ref", "secrets"];

/** Whether a rule is of the kind that `init` writes: for this one repository, with no condition but a ref. */
function isPlain(node: unknown, repository: string): node is YAMLMap {
  return (
    isMap(node) &&
    node.items.every(({ key }) => KEYS_OF_INIT.includes(String(key))) &&
    String(node.get("repository")).toLowerCase() === repository.toLowerCase()
  );
}

/**
 * Admits the repository if no rule is for it yet, and gives the secrets to its jobs on the ref. It never puts a rule
 * before one that the admin wrote, since that would take the job past the conditions and checks of theirs.
 */
function addRules(document: Document, present: Rule[], { repository, ref, secrets }: Answers): void {
  if (!document.has("allow")) document.set("allow", document.createNode([]));
  const nodes = document.get("allow");
  if (!isSeq(nodes)) return;
  const job = exampleOf({ repository, ref });
  const own = rulesFor({ allow: present, deny: [], tests: [] }, job).allow;
  if (own.length === 0) nodes.add(document.createNode({ name: repository, repository }));
  if (Object.keys(secrets).length === 0) return;

  const mayDecide = (rule: Rule): boolean =>
    !rule.ref || rule.ref.includes(ref) || compilePatterns(rule.ref, exact)(ref);
  const first = own.find(mayDecide);
  const place = first ? present.indexOf(first) : nodes.items.length - Number(own.length === 0);
  const node = nodes.items[place];
  const isForRef = isPlain(node, repository) && node.get("ref") === ref;
  const isForTheRest = isPlain(node, repository) && !node.has("ref") && !node.has("secrets");
  if (first && !isForRef && !isForTheRest)
    throw new Fault(
      "usage",
      `rule "${first.name}" is for such jobs of ${repository}, and init does not change a rule of that kind`,
      "Add the secret to the policy by hand, and run `jobguard vault setup`.",
    );
  if (!isForRef) {
    const short = `${repository} ${ref.replace(/^refs\/\w+\//, "")}`;
    const name = present.some((rule) => rule.name === short) ? `${repository} ${ref}` : short;
    nodes.items.splice(place, 0, document.createNode({ name, repository, ref }));
  }
  for (const [variable, path] of Object.entries(secrets)) nodes.setIn([place, "secrets", variable], path);
}

/** Writes a first policy, or adds to the one that is there, with its comments. `present` has its `allow` rules. */
export function policyChanges(path: string, present: Rule[], answers: Answers): Change[] {
  const before = existsSync(path) ? readEdited(path, "the policy", LIMITS.policyBytes) : undefined;
  if (before) validate(policyDocument, new Source(path, before));
  const document = parseDocument(before ?? FIRST, { schema: "failsafe" });
  const asItWas = document.toString({ lineWidth: 0 });
  settle(document, ["pool"], answers.pool);
  for (const [key, value] of Object.entries(answers.vault)) settle(document, ["vault", key], value);
  if (!before) settle(document, ["vault", "grants"], "rules");
  if (!document.has("audit")) document.setIn(["audit", "file"], auditFileFor(path));
  addRules(document, present, answers);
  const text = document.toString({ lineWidth: 0 });
  validate(policyDocument, new Source(path, text));
  return text === asItWas
    ? []
    : edit(path, Buffer.from(text), before ? "add to the policy" : "write the policy");
}
