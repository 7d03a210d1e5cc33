import { readdirSync } from "node:fs";
import { join } from "node:path";
import { isCommitId, type FetchedAction } from "../job";
import { entriesOf } from "./log-entries";
import { MASK } from "./logged-json";

// Before the hook starts, the runner has put every action, and those inside them, in `_actions/OWNER/NAME/REF`.
// No mask touches that folder. It does not tell the commit, though: only the Worker's log does.

/** The file that marks a finished download: `v4.completed` for the ref `v4`. */
const COMPLETED_MARK = /^(.+)\.completed$/s;

/** An action is a folder beside a file `REF.completed`, or a link into the runner's cache. A ref can hold `/`. */
function refsUnder(folder: string): string[] {
  const entries = readdirSync(folder, { withFileTypes: true });
  const files = new Set(entries.filter((entry) => entry.isFile()).map(({ name }) => name));
  return entries.flatMap((entry) => {
    if (entry.isSymbolicLink()) return entry.name;
    if (entry.isFile()) return COMPLETED_MARK.exec(entry.name)?.[1] ?? [];
    if (files.has(`${entry.name}.completed`)) return [];
    return refsUnder(join(folder, entry.name)).map((rest) => `${entry.name}/${rest}`);
  });
}

const foldersIn = (folder: string): string[] =>
  readdirSync(folder, { withFileTypes: true }).flatMap((entry) => (entry.isDirectory() ? entry.name : []));

/** Each as `owner/name@ref`, by the name that was asked for. */
export function actionsIn(folder: string): string[] {
  // The runner's own temporary folders are there too. No owner's name starts as theirs do.
  const repositories = foldersIn(folder)
    .filter((owner) => !owner.startsWith("_temp_"))
    .flatMap((owner) => foldersIn(join(folder, owner)).map((name) => `${owner}/${name}`));
  return repositories.flatMap((name) => refsUnder(join(folder, name)).map((ref) => `${name}@${ref}`)).sort();
}

/** What a line of the log shows of a download. The name is the repository's present one, and may hold masks. */
interface Download {
  name: string;
  commit?: string;
}

const DOWNLOAD_LINES = ["Save archive '", "Check if action archive '", "Checking if can symlink '"];
/** Finds them in `'https://HOST/OWNER/NAME/tar.gz/COMMIT'`, or with an archive cache in `'OWNER/NAME@COMMIT'`. */
const NAME_AND_COMMIT = /[/']([^/']+\/[^/'@]+)(?:\/(?:(?:legacy\.)?tar\.gz|tarball)\/|@)([^/'?]+)['?]/;
/** A job's author can forge a line of any length, so only its start is searched. */
const SEARCHED_LENGTH = 1000;

function downloadsIn(log: string): Download[] {
  return entriesOf(log, "ActionManager", DOWNLOAD_LINES).map((line) => {
    const [, name = MASK, commit = ""] = NAME_AND_COMMIT.exec(line.slice(0, SEARCHED_LENGTH)) ?? [];
    return { name, commit: isCommitId(commit) ? commit : undefined };
  });
}

const nameOf = (action: string): string => action.slice(0, action.indexOf("@"));
const isOf = ({ name }: Download, action: string): boolean =>
  name.toLowerCase() === nameOf(action).toLowerCase();

/** Whether what is left of a masked name could be this action's: `actions/che***` could be `actions/checkout`. */
function mayBeOf({ name }: Download, action: string): boolean {
  const [pieces, asked] = [name.toLowerCase().split(MASK), nameOf(action).toLowerCase()];
  return pieces.length > 1 && asked.startsWith(pieces[0] ?? "") && asked.endsWith(pieces.at(-1) ?? "");
}

/**
 * Gives each action the commits that it can have resolved to. The log does not say which ref a download was
 * for, so there are several if the job uses one repository at two tags.
 */
export function withCommits(actions: string[], log: string): FetchedAction[] {
  const downloads = downloadsIn(log);
  // The download of a repository that has moved, or whose name is masked, has the name of no action.
  const strays = downloads.filter((download) => !actions.some((action) => isOf(download, action)));
  const unnamed = actions.filter((action) => !downloads.some((download) => isOf(download, action)));
  return actions.map((action) => {
    const mayBeStray = unnamed.length === 0 || unnamed.includes(action);
    const candidates = [
      ...downloads.filter((each) => isOf(each, action)),
      ...strays.filter((each) => mayBeStray || mayBeOf(each, action)),
    ];
    const ref = action.slice(action.indexOf("@") + 1);
    const pinned = candidates.filter(({ commit }) => commit === ref);
    const own = pinned.length > 0 ? pinned : candidates;
    if (own.length === 0 || own.some(({ commit }) => !commit))
      return isCommitId(ref) ? { action, resolved: [action] } : { action };
    return {
      action,
      resolved: [...new Set(own.map(({ name, commit }) => `${name}@${commit}`))],
    };
  });
}
