import { existsSync } from "node:fs";
import {
  isAlias,
  isMap,
  isNode,
  isSeq,
  parseDocument,
  visit,
  type Document,
  type Node,
  type YAMLMap,
} from "yaml";
import { Fault } from "../../base/fault";
import { takes } from "../../policy/needs";
import { hasWildcardOrBrace } from "../../policy/pattern";
import type { Rule } from "../../policy/policy";
import { readPolicyText } from "../../policy/read";
import { policyDocument } from "../../policy/schema/document";
import { Source } from "../../policy/source";
import { validate } from "../../policy/validate";
import { edit, type Change } from "../../system/change";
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
# After a change to a rule that has secrets, also run \`jobguard vault setup\`.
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

const BY_HAND =
  "Edit the policy by hand. Then run `jobguard install`, `jobguard keygen` and `jobguard vault setup`.";

const isPattern = (value: string): boolean => hasWildcardOrBrace(value) || value.startsWith("!");

/** With an anchor or an alias, as in `secrets: &common`, a secret that is added here would reach another rule too. */
function isShared(node: Node): boolean {
  let found = false;
  visit(node, (_, each) => {
    found ||= isAlias(each) || (isNode(each) && each.anchor !== undefined);
  });
  return found;
}

/** Whether a rule is of the kind that `init` writes: for this one repository, with no condition but a ref. */
function isPlain(node: unknown, repository: string): node is YAMLMap {
  return (
    isMap(node) &&
    !isShared(node) &&
    node.items.every(({ key }) => KEYS_OF_INIT.includes(String(key))) &&
    String(node.get("repository")).toLowerCase() === repository.toLowerCase()
  );
}

/** `init` knows a repository's name and not its ids, so it cannot tell whether a rule on an id is for it. */
function expectNoRuleById(present: Rule[], repository: string): void {
  const byId = present.find(
    (rule) => (rule.repository_id ?? rule.repository_owner_id) && takes(rule, "repository", repository),
  );
  if (byId)
    throw new Fault(
      "usage",
      `rule "${byId.name}" goes by a numeric id, so init cannot tell whether it is for ${repository}`,
      BY_HAND,
    );
}

/** A new rule comes before every included one. `init` can tell whether a name is among their jobs, but not a pattern. */
function expectNoPatternBeforeIncludes(document: Document, rule: Record<string, string>): void {
  const pattern = [rule.repository, rule.ref].find((value) => value && isPattern(value));
  if (pattern && document.has("include"))
    throw new Fault(
      "usage",
      `a rule for the pattern ${pattern} could take jobs from the rules that the policy includes`,
      BY_HAND,
    );
}

/**
 * Admits the repository if no rule is for it yet, and gives the secrets to its jobs on the ref. It never puts a rule
 * before one that the admin wrote, since that would take the job past the conditions and checks of theirs.
 */
function addRules(document: Document, present: Rule[], { repository, ref, secrets }: Answers): void {
  if (!document.has("allow")) document.set("allow", document.createNode([]));
  const nodes = document.get("allow");
  if (!isSeq(nodes) || nodes.anchor)
    throw new Fault("usage", "init does not change an allow list with an anchor or an alias", BY_HAND);
  const insert = (place: number, rule: Record<string, string>): void => {
    expectNoPatternBeforeIncludes(document, rule);
    nodes.items.splice(place, 0, document.createNode(rule));
  };
  const own = present.filter((rule) => rule.repository && takes(rule, "repository", repository));
  const end = nodes.items.length;
  if (own.length === 0) insert(end, { name: repository, repository });
  if (Object.keys(secrets).length === 0) return;

  const first = own.find((rule) => rule.ref?.includes(ref) || takes(rule, "ref", ref));
  // The rule with the secrets must come before the one that takes these jobs now, or the one just added.
  const place = first ? present.indexOf(first) : end;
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
    insert(place, { name, repository, ref });
  }
  for (const [variable, path] of Object.entries(secrets)) nodes.setIn([place, "secrets", variable], path);
}

/** Writes a first policy, or adds to the one that is there, with its comments. `present` has its `allow` rules. */
export function planPolicy(
  path: string,
  present: Rule[],
  answers: Answers,
): { text: string; changes: Change[] } {
  const before = existsSync(path) ? readPolicyText(path, "the policy") : undefined;
  if (before) validate(policyDocument, new Source(path, before));
  const document = parseDocument(before ?? FIRST, { schema: "failsafe" });
  const asItWas = document.toString({ lineWidth: 0 });
  settle(document, ["pool"], answers.pool);
  for (const [key, value] of Object.entries(answers.vault)) settle(document, ["vault", key], value);
  if (!before) settle(document, ["vault", "grants"], "rules");
  if (!document.has("audit")) document.setIn(["audit", "file"], auditFileFor(path));
  const rulesBefore = String(document.get("allow"));
  addRules(document, present, answers);
  if (String(document.get("allow")) !== rulesBefore) expectNoRuleById(present, answers.repository);
  const text = document.toString({ lineWidth: 0 });
  validate(policyDocument, new Source(path, text));
  const what = before ? "add to the policy" : "write the policy";
  return { text, changes: text === asItWas ? [] : edit(path, Buffer.from(text), what) };
}
