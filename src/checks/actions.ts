import { isCommitId, type Plan, type Unknown } from "../job";
import { compileList, isImage, isLocal, splitRef } from "../policy/action-list";
import type { ActionsCheck } from "../policy/schema/checks";
import { isImageName } from "./image";

/** A `..` segment, as in `acme/tools/../other@v1`, would lead out of the folder that a pattern names. */
const climbsOut = (action: string): boolean => /(?:^|[/\\])\.\.(?:[/\\@]|$)/.test(action);
/** An image's content, as in `docker://alpine@sha256:` and 64 hex digits. A tag can move, and this cannot. */
const IMAGE_DIGEST = /^sha256:[0-9a-f]{64}$/;
const isPinned = (action: string, ref: string): boolean =>
  isImage(action) ? IMAGE_DIGEST.test(ref) : isCommitId(ref);

// The script hash does not cover a lockfile, so an edit there could change the code under an approved hash.
const LOCKFILE = "The workflow's lockfile does not count: write the commit in uses:";

/** An action is `owner/repo[/path]@ref`, a local one or `docker://image`. A pattern with no `@` takes any ref. */
export function checkActions({ allow, pinned, nested }: ActionsCheck, plan: Plan): string[] {
  const whyUnlisted = compileList(allow, Array.isArray(plan.fetched) ? plan.fetched : []);
  const findingOf = (action: string | Unknown, where: string): string | [] => {
    if (typeof action !== "string") return `an action${where} is unknown: ${action.unknown}`;
    if (climbsOut(action)) return `${action}${where} has .. in its path`;
    const [name, ref = ""] = splitRef(action);
    if (isImage(action) && !isImageName(name.slice("docker://".length)))
      return `${action}${where} is not an image's name`;
    const unlisted = ref.includes("@") ? "is not on the list" : whyUnlisted(action);
    if (unlisted) return `${action}${where} ${unlisted}`;
    if (!pinned || isLocal(action) || isPinned(action, ref)) return [];
    return `${action}${where} is not pinned by a full commit id or digest${plan.lockfile ? `. ${LOCKFILE}` : ""}`;
  };
  const inner = nested ? (plan.nested ?? [{ unknown: "it was not recorded" }]) : [];
  return [
    ...plan.actions.flatMap((action) => findingOf(action, "")),
    ...inner.flatMap((action) => findingOf(action, ", inside another action,")),
  ];
}
