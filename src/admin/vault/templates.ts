import type { Claims } from "../../identity/claims";
import { ORIGINS } from "../../job";
import { wantedBy } from "../../policy/decide";
import { compileField, FIELDS, type FieldName } from "../../policy/fields";
import { takes } from "../../policy/needs";
import { alternatives, anyCase, compilePatterns, exact } from "../../policy/pattern";
import type { Rule, Settings } from "../../policy/policy";
import { insertsOf, replaceInserts } from "../../secrets/path";
import { depthsOn, fitsInPath, NO_VALUE, segmentClaims } from "../../stores/vault/grant";

// A secret's path can hold facts, as in `secret/${repository}/npm`. Here such a path is rewritten with one claim for
// each segment, as `secret/${repository_owner}/${repository_name}/npm`, and the rule says what each claim may be.

/**
 * The rule's patterns for a field, without those that take away, and without the plain values that these take.
 * Undefined if it takes any value.
 */
export function globsOf(rule: Rule, field: FieldName): string[] | undefined {
  const wanted = wantedBy(rule, field);
  const positive = wanted?.filter((pattern) => !pattern.startsWith("!"));
  const globs = positive?.flatMap(alternatives);
  if (!wanted || positive?.length === wanted.length) return globs;
  const takesIt = compileField(field, wanted, rule.kind);
  return globs?.filter((glob) => glob.includes("*") || takesIt(glob));
}

/** The fields that have so few values that each can be named, as a job spells it. */
export const FEW_VALUES: Partial<Record<string, readonly string[]>> = {
  origin: ORIGINS,
  visibility: ["public", "internal", "private"],
};

/** Whether every value of `narrow`, a segment that may have wildcards itself, matches `wide`. */
export const includes = (wide: string, narrow: string): boolean =>
  // The mark keeps a leading `!`, as `{!a,b}` leaves one, from negating.
  wide.includes("*") ? compilePatterns([`_/${wide}`], exact)(`_/${narrow}`) : wide === narrow;

/** The ways in which a glob can have exactly this many segments. A final `**` stands for at least one. */
function fit([first, ...rest]: string[], length: number): string[][] {
  if (first === undefined) return length === 0 ? [[]] : [];
  const all = Array.from({ length: length + 1 }, (_, span) => span);
  const spans = first === "**" ? all.slice(rest.length > 0 ? 0 : 1) : all.slice(1, 2);
  return spans.flatMap((span) =>
    fit(rest, length - span).map((tail) => [
      ...Array<string>(span).fill(first === "**" ? "*" : first),
      ...tail,
    ]),
  );
}

/** The rule's patterns as that many segments. `review/*` has no fit of one, and so grants no environment. */
function fitsOf(rule: Rule, field: FieldName, length: number): string[][] {
  const globs = globsOf(rule, field) ?? ["**"];
  return globs.flatMap((glob) => fit(glob.split("/"), length));
}

/** The patterns that name a workflow of the job's own repository by its whole path, as that repository and the file. */
export function ownWorkflows(rule: Rule): [repository: string, file: string][] {
  const repositories = globsOf(rule, "repository") ?? ["**"];
  return fitsOf(rule, "workflow", 5).flatMap(([owner, name, top = "", folder = "", file = ""]) => {
    const repository = `${owner}/${name}`.toLowerCase();
    const isOwn =
      includes(top, ".github") &&
      includes(folder, "workflows") &&
      repositories.some((glob) => mayMeet(glob, repository));
    return isOwn ? [[repository, file]] : [];
  });
}

/** Whether some value could match both globs, in any case. In doubt it could. */
export function mayMeet(one: string, other: string): boolean {
  const [a = "", b = ""] = [one, other].map(anyCase);
  if (!a.includes("*")) return includes(b, a);
  if (!b.includes("*")) return includes(a, b);
  // `**/app` also matches `app`, so the slash after a globstar is no fixed text.
  const [first = [], second = []] = [a, b].map((glob) => glob.split(/\*+\/?/));
  const [[startA = ""], [startB = ""]] = [first, second];
  const [endA = "", endB = ""] = [first.at(-1), second.at(-1)];
  return (
    (startA.startsWith(startB) || startB.startsWith(startA)) && (endA.endsWith(endB) || endB.endsWith(endA))
  );
}

/** A claim for one segment of a repository's path: `repository_owner`, or on GitLab `group_2`. Not `repository_id`. */
export const isRepositoryClaim = (claim: string): boolean =>
  /^repository_(?:owner|name)$|^(?:group|project)_\d$/.test(claim);

/** The rule's field that limits a claim. Whoever re-runs a job must match `actor` too. */
export function fieldOf(claim: string): string {
  if (isRepositoryClaim(claim)) return "repository";
  if (claim === "triggering_actor") return "actor";
  return ["ref_kind", "ref_name"].includes(claim) ? "ref" : claim;
}

const sampleOf = (glob: string): string => glob.replaceAll("*", "x");

/** One entry for each way in which the rule lets a field into a path, with a glob for each of its claims. */
export function shapesOf(settings: Settings, rule: Rule, field: string): Claims[] {
  if (field === "repository")
    return depthsOn(settings).flatMap((depth) =>
      fitsOf(rule, field, depth + 1)
        .filter((segments) => fitsInPath(field, sampleOf(segments.join("/"))))
        .map((segments) =>
          Object.fromEntries(segmentClaims(field, depth).map((claim, at) => [claim, segments[at] ?? ""])),
        ),
    );
  if (field === "ref")
    return fitsOf(rule, field, 3).flatMap(([top = "", ref_kind = "", ref_name = ""]) =>
      includes(top, "refs") && fitsInPath(field, sampleOf(`refs/${ref_kind}/${ref_name}`))
        ? { ref_kind, ref_name }
        : [],
    );
  return valuesOf(rule, field)
    .filter((glob) => fitsInPath(field, sampleOf(glob)))
    .map((glob) => ({ [field]: glob }));
}

function valuesOf(rule: Rule, fact: string): string[] {
  // Each of these holds a path and a ref, and so has too many slashes.
  if (["job_workflow", "workflow_ref"].includes(fact)) return [];
  const field = fact as FieldName;
  if (!(fact in FIELDS) || !wantedBy(rule, field)) return ["*"];
  const few = FEW_VALUES[field]?.filter((value) => takes(rule, field, value));
  const files = field === "workflow" ? ownWorkflows(rule).map(([, file]) => file) : [];
  return few ?? [...fitsOf(rule, field, 1).flat(), ...files];
}

/** What the rule lets a claim be. With no globs, no job of the rule can have it. */
export interface Bound {
  globs: string[];
  ignoresCase: boolean;
}

export function boundOf(settings: Settings, rule: Rule, claim: string): Bound {
  const field = fieldOf(claim);
  const key = field === "actor" ? field : claim;
  const globs = shapesOf(settings, rule, field).map((shape) => shape[key] ?? NO_VALUE);
  return {
    globs: globs.includes("*") ? ["*"] : [...new Set(globs)],
    ignoresCase: field in FIELDS && FIELDS[field as FieldName].fold === anyCase && !FEW_VALUES[field],
  };
}

export const allows = ({ globs, ignoresCase }: Bound, value: string): boolean =>
  globs.some((glob) => (ignoresCase ? includes(anyCase(glob), anyCase(value)) : includes(glob, value)));

/** The path with claims for its facts: one for each depth of groups that the rule admits, and none if no job can fill it. */
export function formsOf(settings: Settings, rule: Rule, path: string): string[] {
  const form = (depth: number): string =>
    replaceInserts(path, (fact) => {
      if (fact === "pool") return settings.pool ?? "";
      const claims = segmentClaims(fact, depth).map((claim) => `\${${claim}}`);
      return [...(fact === "ref" ? ["refs"] : []), ...claims].join("/");
    });
  const fields = insertsOf(form(1)).map(fieldOf);
  if (fields.some((field) => shapesOf(settings, rule, field).length === 0)) return [];
  const depths = fields.includes("repository")
    ? shapesOf(settings, rule, "repository").map((shape) => Object.keys(shape).length - 1)
    : [1];
  return [...new Set(depths)].map(form);
}
