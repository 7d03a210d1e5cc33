import { closeSync, constants, fchmodSync, fchownSync, lstatSync, lutimesSync, openSync } from "node:fs";
import { dirname } from "node:path";
import type { User } from "../../base/users";
import { writableThrough } from "../../system/access";
import type { Change } from "../../system/change";
import { writeAtomically } from "../../system/files";
import { inItsFolder, readJobsFile } from "../../system/trusted";

/** The runner can still add to its folder, as an update needs. But no job can change or replace `.env`. */
export function lockChanges(envFile: string, owner: User | undefined): Change[] {
  const isClosed = (path: string): boolean => {
    const stat = lstatSync(path, { throwIfNoEntry: false });
    return (
      stat?.uid === 0 && ((stat.mode & 0o022) === 0 || (stat.isDirectory() && (stat.mode & 0o1000) !== 0))
    );
  };
  const isLocked = [envFile, dirname(envFile)].every((path) => isClosed(path));
  if (!owner?.uid || process.getuid?.() !== 0 || isLocked) return [];
  const apply = (): void =>
    inItsFolder(envFile, (place) => {
      const folder = openSync(dirname(place), constants.O_DIRECTORY);
      fchownSync(folder, 0, owner.gid);
      fchmodSync(folder, 0o1775);
      closeSync(folder);
      // A link stays the user's, since root would follow one of its own wherever a job had pointed it.
      if (!lstatSync(place).isFile()) return;
      // A job may hold the old file open, so root gets a new one.
      const { atimeMs, mtimeMs } = lstatSync(place);
      writeAtomically(envFile, readJobsFile(envFile) ?? "", 0o640, { uid: 0, gid: owner.gid });
      // `doctor` tells by this time whether the runner needs a restart.
      lutimesSync(place, atimeMs / 1000, mtimeMs / 1000);
    });
  return [{ description: `keep jobs from changing ${envFile}`, apply }];
}

/** Whoever owns a folder above the runner's, such as its user's home, can put another runner in its place. */
export function lockWarnings(envFile: string, owner: User | undefined): string[] {
  const open = owner?.uid ? writableThrough(owner, envFile, "/") : undefined;
  return open
    ? [
        `warning: a job can still replace ${envFile} through ${open}, and so unset the hook. Move the runner under a folder that root owns, or use --single-use.`,
      ]
    : [];
}
