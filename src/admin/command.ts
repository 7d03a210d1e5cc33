import * as fs from "node:fs";
import { dirname, join } from "node:path";
import type { Change } from "./change";
import { readIfThere, writeAtomically } from "./files";

// What a host without npm needs, so that an admin can run `jobguard` again.

const LINK = "/usr/local/bin/jobguard";

const commandIn = (prefix: string): string => join(prefix, "hook/bin/jobguard");

/** Root should not run a Node again that a job can replace in the meantime. */
export function nodeCopy(copy: string): Change[] {
  if (copy === process.execPath) return [];
  const bytes = fs.readFileSync(process.execPath);
  if (readIfThere(copy)?.equals(bytes)) return [];
  return [
    {
      description: `copy this Node to ${copy}, for root's use`,
      apply: () => writeAtomically(copy, bytes, 0o755),
    },
  ];
}

/** npm puts the command on the path by itself. The release archive, which has a `jobguard` beside `hook`, does not. */
export function commandLink(source: string, prefix: string): Change[] {
  const isArchive = fs.statSync(join(source, "../jobguard"), { throwIfNoEntry: false })?.isFile();
  if (!isArchive || !fs.existsSync(dirname(LINK)) || fs.lstatSync(LINK, { throwIfNoEntry: false })) return [];
  return [
    { description: `put the command at ${LINK}`, apply: () => fs.symlinkSync(commandIn(prefix), LINK) },
  ];
}

export function linkRemoval(prefix: string): Change[] {
  const isLink = fs.lstatSync(LINK, { throwIfNoEntry: false })?.isSymbolicLink();
  return isLink && fs.readlinkSync(LINK) === commandIn(prefix)
    ? [{ description: `remove ${LINK}`, apply: () => fs.rmSync(LINK) }]
    : [];
}
