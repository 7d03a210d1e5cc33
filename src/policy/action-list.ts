import { posix } from "node:path";
import { isCommitId, type FetchedAction } from "../job";
import { compileActions } from "./action-field";
import { anyCase, anyRepositoryCase, compilePatterns, exact, expandBraces, type Matcher } from "./pattern";

// The `allow` list of an actions check. An entry admits no more than it says. An exception must hold however the
// job's author spells the action, so it is read as widely as a `deny` rule.

/** `./path` is in the workspace, and `$/path` in the commit of the file that names it. Neither has a ref. */
export const isLocal = (action: string): boolean => /^[.$]\//.test(action);
export const isImage = (action: string): boolean => /^docker:\/\//i.test(action);
export const isInRepository = (action: string): boolean => !isLocal(action) && !isImage(action);

/** What stands before and after the first `@`. */
export function splitRef(action: string): [name: string, ref?: string] {
  const at = isLocal(action) ? -1 : action.indexOf("@");
  return at < 0 ? [action] : [action.slice(0, at), action.slice(at + 1)];
}

/** Name and ref are matched apart, or the branch in `acme/evil@x/lint` would pass for the path of an entry. */
function entryFor(glob: string): Matcher {
  const [name, ref] = splitRef(glob);
  const isName = compilePatterns([name], anyRepositoryCase);
  const isRef = ref === undefined ? undefined : compilePatterns([ref], exact);
  return (action) => {
    const [itsName, itsRef] = splitRef(action);
    return isName(itsName) && (!isRef || (itsRef !== undefined && isRef(itsRef)));
  };
}

/** `././lint/` and `./a//b` are `./lint` and `./a/b`. After a checkout, `$/lint` is `./lint` too. */
const plainPath = (action: string): string =>
  "./" + posix.join("/", action.slice(2).replaceAll("\\", "/")).replace(/^\/|\/$/g, "");

/** What Docker puts before a name on Docker Hub, where `alpine` is `docker.io/library/alpine`. */
const DOCKER_HUB =
  /^docker:\/\/(?:(?:index\.|registry-1\.|registry\.hub\.)?docker\.(?:io|com)\/)?(?:library\/)?/i;
const OTHER_HUB_NAME = /^docker:\/\/(?:index\.|registry-1\.|registry\.hub\.)docker\.(?:io|com)\//i;
const TAG = /:[^/:]*$/;

/** Docker takes a first segment for a host if it has a dot or a port, as in `ghcr.io/acme/tool`. */
const STARTS_WITH_HOST = /^(?:[^/]*[.:][^/]*|localhost)\//;

/** The image with and without its tag, its digest and Docker Hub's name. */
function spellingsOf(action: string): string[] {
  const [tagged, digest] = splitRef(action.replace(DOCKER_HUB, ""));
  const bare = tagged.replace(TAG, "");
  const hubs = bare.includes("/") ? ["", "docker.io/"] : ["", "docker.io/", "library/", "docker.io/library/"];
  const names = (STARTS_WITH_HOST.test(bare) ? [""] : hubs).flatMap((hub) =>
    [bare, tagged === bare ? `${bare}:latest` : tagged].map((name) => `docker://${hub}${name}`),
  );
  return [action, ...names, ...(digest ? names.map((name) => `${name}@${digest}`) : [])];
}

function exceptionFor(glob: string): (action: string, resolved?: string[]) => boolean {
  if (isLocal(glob)) {
    const isPath = compilePatterns([plainPath(glob)], anyRepositoryCase);
    // `!./**` is about where actions come from, and leaves those of `$/` alone.
    const isOfKind = (action: string): boolean => !/^.\/[*/]*$/.test(glob) || action[0] === glob[0];
    return (action) => isLocal(action) && isOfKind(action) && isPath(plainPath(action));
  }
  if (isImage(glob)) {
    // As for a repository, `@*` is any version, and Docker Hub has several names.
    const plain = glob.replace(/@\*+$/, "").replace(OTHER_HUB_NAME, "docker://docker.io/");
    const isName = compilePatterns([plain.replace(/\*+/g, "**")], anyCase);
    return (action) => isImage(action) && isName(...spellingsOf(action));
  }
  // A name has one slash, so `evil*` can only mean `evil*/*`.
  const denies = compileActions([glob.replace(/^[^/@]*\*(?=@|$)/, "$&*")]);
  const asWritten = entryFor(glob);
  return (action, resolved) =>
    asWritten(action) || (isInRepository(action) && denies({ action, resolved }) !== "mismatch");
}

/** The entries that an admin probably meant by one that stops at a slash. */
function widerThan(glob: string): string[] {
  const [name, ref] = splitRef(glob);
  const names = [name, /^[^/]+\/\*$/.test(name) ? `${name}*` : `${name}/**`, name.replace(/\/\*\*$/, "")];
  const refs = ref === undefined ? [""] : [`@${ref}`, `@${ref.replace(/\*+/g, "**")}`];
  return names.flatMap((each) => refs.map((end) => each + end));
}

/** Gives a function that says why the list does not have an action, or nothing if it does. */
export function compileList(
  patterns: string[],
  fetched: FetchedAction[],
): (action: string) => string | undefined {
  const globs = patterns.filter((each) => !each.startsWith("!")).flatMap(expandBraces);
  const entries = globs.map(entryFor);
  const exceptions = patterns
    .filter((each) => each.startsWith("!"))
    .flatMap((pattern) =>
      expandBraces(pattern.slice(1)).map((glob) => ({ pattern, covers: exceptionFor(glob) })),
    );
  const resolvedOf = (action: string): string[] | undefined => {
    const [name, ref = ""] = splitRef(action);
    const asked = `${name.split("/").slice(0, 2).join("/")}@${ref}`;
    const download = fetched.find((each) => anyRepositoryCase(each.action) === anyRepositoryCase(asked));
    return download?.resolved ?? (isCommitId(ref) ? [asked] : undefined);
  };
  return (action) => {
    const exception = exceptions.find(({ covers }) => covers(action, resolvedOf(action)));
    if (exception) return `is not on the list, which has the exception "${exception.pattern}"`;
    if (entries.some((entry) => entry(action))) return undefined;
    const wider = globs
      .filter(isInRepository)
      .flatMap(widerThan)
      .find((glob) => entryFor(glob)(action));
    return `is not on the list${wider && isInRepository(action) ? `. To admit it, add "${wider}"` : ""}`;
  };
}
