import {
  closeSync,
  constants,
  fchmodSync,
  fchownSync,
  fstatSync,
  lstatSync,
  lutimesSync,
  openSync,
} from "node:fs";
import { dirname } from "node:path";
import type { User } from "../../base/users";
import { writableThrough } from "../../system/access";
import { replaceAt } from "../../system/files";
import type { RunnerEnv } from "../../system/runner-env";
import { inItsFolder } from "../../system/trusted";
import type { Plan } from "./install";

// Takes `.env` from jobs. The runner can still add to its folder, as an update needs.

const [STICKY, OTHERS_READ, OTHERS_ENTER, ANY_WRITE] = [0o1000, 0o004, 0o005, 0o022];
/** The lines that the runner's own set-up and jobguard write, and that load no code. */
const HARMLESS = /^(?:LANG|ACTIONS_RUNNER_HOOK_JOB_\w+|JOBGUARD_POLICY)$/;

/** Root's, and as open to the runner as it was meant to be. */
function isClosed(path: string, { groups }: User): boolean {
  const stat = lstatSync(path, { throwIfNoEntry: false });
  if (stat?.uid !== 0) return false;
  const isOfGroup = groups.includes(stat.gid);
  if (stat.mode & ANY_WRITE) return stat.isDirectory() && (stat.mode & STICKY) !== 0 && isOfGroup;
  return isOfGroup || (stat.mode & OTHERS_READ) !== 0;
}

function lock(envFile: string, { gid }: User, lines: RunnerEnv): void {
  inItsFolder(envFile, (place) => {
    const folder = openSync(dirname(place), constants.O_DIRECTORY);
    fchownSync(folder, 0, gid);
    fchmodSync(folder, STICKY | 0o770 | (fstatSync(folder).mode & OTHERS_ENTER));
    closeSync(folder);
    const before = lstatSync(place);
    if (before.isSymbolicLink()) return;
    // A job may hold the old file open, so root gets a new one, with the lines that were checked.
    replaceAt(place, lines.bytes(), 0o640, { uid: 0, gid });
    // `doctor` tells by this time whether the runner needs a restart.
    lutimesSync(place, before.atimeMs / 1000, before.mtimeMs / 1000);
  });
}

export function planLock(envFile: string, owner: User | undefined, lines: RunnerEnv): Plan {
  if (!owner?.uid || process.getuid?.() !== 0) return { changes: [], notes: [] };
  const isLink = lstatSync(envFile, { throwIfNoEntry: false })?.isSymbolicLink();
  // Whoever owns a folder above the runner's, such as its user's home, can put another runner in its place.
  const above = writableThrough(owner, dirname(dirname(envFile)), "/");
  const isTemporary = above && lstatSync(above).mode & STICKY && lstatSync(above).uid !== owner.uid;
  const warnings = [
    ...(above && !isTemporary
      ? [
          `a job can still replace ${envFile} through ${above}, and so unset the hook. Move the runner under a folder that root owns, or use --single-use`,
        ]
      : []),
    // Root would follow a link of its own wherever a job had pointed it.
    ...(isLink && writableThrough(owner, envFile, "/")
      ? [`${envFile} is a link, and a job can still change it. Put a file in its place`]
      : []),
  ];
  const isLocked = isClosed(dirname(envFile), owner) && (isLink || isClosed(envFile, owner));
  const adopted = isLocked ? [] : [...new Set(lines.names())].filter((name) => !HARMLESS.test(name));
  if (adopted.length > 0)
    warnings.push(
      `until now a job could write ${envFile}. See that these are your own: ${adopted.join(", ")}`,
    );
  const description = isLink ? `give ${dirname(envFile)} to root` : `keep jobs from changing ${envFile}`;
  return {
    changes: isLocked ? [] : [{ description, apply: () => lock(envFile, owner, lines) }],
    notes: warnings.map((text) => `warning: ${text}.`),
  };
}
