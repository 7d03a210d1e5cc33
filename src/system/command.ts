import * as fs from "node:fs";
import { delimiter, dirname, isAbsolute, join } from "node:path";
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

/** The release archive has a `jobguard` beside `hook`. */
const isArchive = (source: string): boolean =>
  fs.statSync(join(source, "../jobguard"), { throwIfNoEntry: false })?.isFile() === true;

/** npm puts the command on the path by itself. The release archive does not. */
export function commandLink(source: string, prefix: string): Change[] {
  if (!isArchive(source) || !fs.existsSync(dirname(LINK)) || fs.lstatSync(LINK, { throwIfNoEntry: false }))
    return [];
  return [
    { description: `put the command at ${LINK}`, apply: () => fs.symlinkSync(commandIn(prefix), LINK) },
  ];
}

/** A command that npm installed earlier stays as old as it was, and its `install` would bring the old hook back. */
export function commandWarnings(source: string, prefix: string, path = ""): string[] {
  if (!isArchive(source)) return [];
  const own = [commandIn(prefix), join(source, "../jobguard")]
    .filter(fs.existsSync)
    .map((file) => fs.realpathSync(file));
  const other = path
    .split(delimiter)
    .filter(isAbsolute)
    .map((folder) => join(folder, "jobguard"))
    .find(
      (file) => fs.existsSync(file) && fs.statSync(file).isFile() && !own.includes(fs.realpathSync(file)),
    );
  return other
    ? [
        `warning: ${other} is another copy of jobguard, which this does not upgrade. Remove it, as with \`npm uninstall --global jobguard\`, and run this again.`,
      ]
    : [];
}

export function linkRemoval(prefix: string): Change[] {
  const isLink = fs.lstatSync(LINK, { throwIfNoEntry: false })?.isSymbolicLink();
  return isLink && fs.readlinkSync(LINK) === commandIn(prefix)
    ? [{ description: `remove ${LINK}`, apply: () => fs.rmSync(LINK) }]
    : [];
}
