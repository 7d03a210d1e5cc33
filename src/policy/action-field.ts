import { isCommitId, type FetchedAction } from "../job";
import { anyCase, compilePatterns, exact, expandBraces, type Matcher } from "./pattern";

// A `deny` rule's `action` is `owner/name`, `owner/name@ref`, `owner/name@commit` or a bare commit. The runner
// fetches whole repositories, so a path after the name decides nothing.

function splitAction(text: string): { name: string; path: string; ref?: string } {
  if (isCommitId(text.toLowerCase())) return { name: "**", path: "", ref: text };
  const at = text.includes("@") ? text.indexOf("@") : text.length;
  const segments = text.slice(0, at).split("/");
  return {
    name: segments.slice(0, 2).join("/"),
    path: segments.slice(2).join("/"),
    ref: at < text.length ? text.slice(at + 1) : undefined,
  };
}

/** `docker://alpine`, `./tools/lint` or `$/tools/lint`. */
const IMAGE_OR_LOCAL = /^(?:docker:|[.$]\/)/;
/** `actions/checkout` or `acme/*`. */
const OWNER_AND_NAME = /^[\w*][\w.*-]*\/[\w.*-]+$/;
/** `**` or `acme**`, which can stand for an owner and a name. */
const ENDS_IN_GLOBSTAR = /^[\w.-]*\*\*$/;
/** `github.com/acme`, where the host would be taken for the owner. */
const STARTS_WITH_HOST = /^(?:www\.)?github\.com\//i;

export function actionMistake(glob: string): string | undefined {
  if (IMAGE_OR_LOCAL.test(glob))
    return "is nothing that the runner fetches. Limit local actions and images with require: actions";
  const { name, ref } = splitAction(glob);
  const isName = (OWNER_AND_NAME.test(name) || ENDS_IN_GLOBSTAR.test(name)) && !STARTS_WITH_HOST.test(name);
  return isName && /^\S+$/.test(ref ?? "any")
    ? undefined
    : "is not owner/name, with or without @ref or @commit";
}

/** An exception such as `!acme/tools/lint` holds for every action of acme/tools. */
export const exemptsPath = (pattern: string): boolean =>
  pattern.startsWith("!") && expandBraces(pattern.slice(1)).some((glob) => splitAction(glob).path !== "");

/** A full commit id in capitals is the same commit. */
const plainRef = (ref: string): string => (isCommitId(ref.toLowerCase()) ? ref.toLowerCase() : ref);

/** GitHub finds the tag `v1` also as `tags/v1` and `refs/tags/v1`. */
const REF_FOLDER = /^(?:refs\/)?(?:heads|tags)\//;

/** A ref that stops an action does so however it is written, and its `*` takes the branch `release/v1` too. */
function compileStoppingRef(ref: string): Matcher {
  const isRef = compilePatterns([ref.replace(/\*+/g, "**")], exact);
  const folder = REF_FOLDER.exec(ref)?.[0] ?? "";
  // A short name may be in the folder that the pattern names. A commit's id is in none.
  return (seen) => isRef(seen) || (!isCommitId(seen) && isRef(folder + seen.replace(REF_FOLDER, "")));
}

interface ActionGlob {
  negated: boolean;
  name: Matcher;
  ref: Matcher;
  isCommit: boolean;
  /** Whether its ref could be some commit's id. */
  fitsCommit: boolean;
}

/** `*` or `0e58ed*`, which a commit's id can match. None can match `v*`. */
const HEX_WITH_WILDCARD = /^[0-9a-f]*\*[0-9a-f*]*$/;

function compileGlob(glob: string, negated: boolean): ActionGlob {
  const { name, ref = "**" } = splitAction(glob);
  return {
    negated,
    name: compilePatterns([name], anyCase),
    ref: negated ? compilePatterns([plainRef(ref)], exact) : compileStoppingRef(plainRef(ref)),
    isCommit: isCommitId(plainRef(ref)),
    fitsCommit: isCommitId(plainRef(ref)) || HEX_WITH_WILDCARD.test(ref),
  };
}

export type ActionResult = "match" | "mismatch" | "unknown";

/** Tests an action by each name and ref that it has: those that were asked for, and those that they resolved to. */
export function compileActions(patterns: string[]): (action: FetchedAction) => ActionResult {
  const globs = patterns.flatMap((pattern) =>
    expandBraces(pattern.replace(/^!/, "")).map((glob) => compileGlob(glob, pattern.startsWith("!"))),
  );
  const [wanted, unwanted] = [
    globs.filter(({ negated }) => !negated),
    globs.filter(({ negated }) => negated),
  ];
  return ({ action, resolved }) => {
    const asked = splitAction(action);
    const matchesAs = (other: string): boolean => {
      const both = [asked, splitAction(other)];
      const hits = (glob: ActionGlob): boolean =>
        both.some(({ name }) => glob.name(name)) && both.some(({ ref = "" }) => glob.ref(plainRef(ref)));
      return wanted.some(hits) && !unwanted.some(hits);
    };
    if ((resolved?.length ? resolved : [action]).some(matchesAs)) return "match";
    const isExempt = unwanted.some((glob) => glob.name(asked.name) && glob.ref(plainRef(asked.ref ?? "")));
    const mayBeCommit = wanted.some((glob) => glob.fitsCommit && glob.name(asked.name));
    // The Worker's log can mask the name that a repository has now, and still show the commit.
    const isUnderMask = (other: string): boolean =>
      other.includes("***") && wanted.some((glob) => glob.isCommit && glob.ref(splitAction(other).ref ?? ""));
    return !isExempt && (resolved ? resolved.some(isUnderMask) : mayBeCommit) ? "unknown" : "mismatch";
  };
}
