import type { Claims } from "../../identity/claims";
import { wantedBy } from "../../policy/decide";
import { FIELDS, type FieldName } from "../../policy/fields";
import { alternatives, anyCase, compilePatterns, exact } from "../../policy/pattern";
import type { Rule, Settings } from "../../policy/policy";
import { insertsOf, replaceInserts } from "../../secrets/path";
import { depthsOn, NO_LEVEL, segmentClaims } from "../../stores/vault/grant";
import type { Mount } from "../../stores/vault/mounts";
import type { Browser } from "./browser";

// A secret's path can hold facts, as in `secret/${repository}/npm`. Here such a path is rewritten with one claim for
// each segment, as `secret/${repository_owner}/${repository_name}/npm`, and the rule says what each claim may be.

/** The rule's patterns for a field, without those that take away. Undefined if it takes any value. */
export const globsOf = (rule: Rule, field: FieldName): string[] | undefined =>
  wantedBy(rule, field)
    ?.filter((pattern) => !pattern.startsWith("!"))
    .flatMap(alternatives);

/** The ways in which a glob can have exactly this many segments, with each `**` written out. */
function fit([first, ...rest]: string[], length: number): string[][] {
  if (first === undefined) return length === 0 ? [[]] : [];
  const spans =
    first === "**" ? Array.from({ length: length + 1 }, (_, span) => span) : length > 0 ? [1] : [];
  return spans.flatMap((span) =>
    fit(rest, length - span).map((tail) => [
      ...Array<string>(span).fill(first === "**" ? "*" : first),
      ...tail,
    ]),
  );
}

const fitsOf = (rule: Rule, field: FieldName, length: number): string[][] =>
  (globsOf(rule, field) ?? ["**"]).flatMap((glob) => fit(glob.split("/"), length));

export const depthsOf = (settings: Settings, rule: Rule): number[] =>
  depthsOn(settings).filter((depth) => fitsOf(rule, "repository", depth + 1).length > 0);

/** The path with claims for its facts. There is one for each depth of groups that the rule admits. */
export function formsOf(settings: Settings, rule: Rule, path: string): string[] {
  const form = (depth: number): string =>
    replaceInserts(path, (fact) => {
      if (fact === "pool") return settings.pool ?? "";
      const claims = segmentClaims(fact, depth).map((claim) => `\${${claim}}`);
      return [...(fact === "ref" ? ["refs"] : []), ...claims].join("/");
    });
  return [...new Set(depthsOf(settings, rule).map(form))];
}

/** What the rule lets a claim be. */
export interface Bound {
  globs: string[];
  ignoresCase: boolean;
  /** Whether the rule's patterns differ in this claim. */
  varies?: boolean;
}

function repositoryGlobs(settings: Settings, rule: Rule, claim: string): string[] {
  return depthsOf(settings, rule).flatMap((depth) => {
    const index = segmentClaims("repository", depth).indexOf(claim);
    return index < 0
      ? NO_LEVEL
      : fitsOf(rule, "repository", depth + 1).map((segments) => segments[index] ?? "*");
  });
}

/** A claim for one segment of a repository's path: `repository_owner`, or on GitLab `group_2`. Not `repository_id`. */
export const isRepositoryClaim = (claim: string): boolean =>
  /^repository_(?:owner|name)$|^(?:group|project)_\d$/.test(claim);

/** A `**` with two more segments after it, as in `acme/**` followed by `/team/app`. */
const GLOBSTAR_AMONG_GROUPS = /\*\*\/.*\//;

/** Whether the field can be fitted in ways whose segments could be mixed up. `acme/**` fits at many depths, but alike. */
export function hasSeveralShapes(rule: Rule, field: FieldName): boolean {
  const globs = globsOf(rule, field) ?? [];
  return globs.length > 1 || globs.some((glob) => GLOBSTAR_AMONG_GROUPS.test(glob));
}

export function boundOf(settings: Settings, rule: Rule, claim: string): Bound {
  const bound = (globs: string[], ignoresCase: boolean): Bound => ({
    globs: globs.includes("*") ? ["*"] : [...new Set(globs)],
    ignoresCase,
    varies: new Set(globs).size > 1,
  });
  if (isRepositoryClaim(claim)) return bound(repositoryGlobs(settings, rule, claim), true);
  if (claim === "ref_kind" || claim === "ref_name")
    return bound(
      fitsOf(rule, "ref", 3).map((segments) => segments[claim === "ref_kind" ? 1 : 2] ?? "*"),
      false,
    );
  if (!(claim in FIELDS)) return bound(["*"], false);
  const field = claim as FieldName;
  // A workflow's pattern can be its whole path, and its fact is the file's name.
  const globs = (globsOf(rule, field) ?? ["*"]).map((glob) => glob.replace(/^.*\//s, "").replace("**", "*"));
  return bound(globs, FIELDS[field].fold === anyCase);
}

export const allows = ({ globs, ignoresCase }: Bound, value: string): boolean =>
  compilePatterns(globs, ignoresCase ? anyCase : exact)(value);

/** Such as `${repository_name}`. */
const INSERT = /\$\{[^}]*\}/;

/** The claims that a name gives to one segment of a form, such as `${repository_name}-db`, if it fits. */
function claimsIn(segment: string, name: string): Claims | undefined {
  const literal = (text: string): string => text.replace(/[^\w]/g, "\\$&");
  const source = segment.split(INSERT).map(literal).join("(.+)");
  const values = new RegExp(`^${source}$`, "s").exec(name);
  if (!values) return undefined;
  return Object.fromEntries(insertsOf(segment).map((claim, index) => [claim, values[index + 1] ?? ""]));
}

/** For a form whose mount has a fact in its name, as in `kv-${environment}/app`: that name, with each kind of engine that it can mean. */
export async function templatedMounts(
  browser: Browser,
  form: string,
  boundFor: (claim: string) => Bound,
): Promise<Mount[]> {
  const found: Mount[] = [];
  for (const path of await browser.mountPaths()) {
    const template = form.split("/").slice(0, path.split("/").length).join("/");
    const claims = Object.entries(claimsIn(template, path) ?? {});
    if (claims.length > 0 && claims.every(([claim, value]) => allows(boundFor(claim), value)))
      found.push({ ...(await browser.mountOf(`${path}/x`)), path: template });
  }
  return found;
}

/** The values that Vault's own folders give a form's claims, as they are spelled there. */
export async function discover(
  browser: Browser,
  mount: Mount,
  form: string,
  boundFor: (claim: string) => Bound,
): Promise<Claims[]> {
  const walk = async (folder: string, [segment, ...rest]: string[], known: Claims): Promise<Claims[]> => {
    if (segment === undefined || insertsOf([segment, ...rest].join("/")).length === 0) return [known];
    if (insertsOf(segment).length === 0) return walk(`${folder}${segment}/`, rest, known);
    const found: Claims[] = [];
    for (const entry of await browser.namesIn(mount, folder)) {
      const name = entry.replace(/\/$/, "");
      const [isFolder, needsFolder] = [name !== entry, rest.length > 0];
      const claims = isFolder === needsFolder ? claimsIn(segment, name) : undefined;
      const fits = ([claim, value]: [string, string]): boolean =>
        (known[claim] ?? value) === value && allows(boundFor(claim), value);
      if (claims && Object.entries(claims).every(fits))
        found.push(...(await walk(`${folder}${name}/`, rest, { ...known, ...claims })));
    }
    return found;
  };
  return walk(`${mount.path}/`, form.slice(mount.path.length + 1).split("/"), {});
}
