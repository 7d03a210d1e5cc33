import { lstatSync } from "node:fs";
import { dirname } from "node:path";
import { shellQuote } from "../../../base/text";
import type { User } from "../../../base/users";
import { closedFolders } from "../../../system/access";
import { withSudoer } from "../../../system/owners";
import { openToOthers } from "../../../system/trusted";
import { DEFAULT_PREFIX } from "../runner";
import { topOf, type Patient } from "./patient";

// The commands that an admin pastes into a shell of root's.

export function installAgain({ file, root, host }: Patient, policy?: string): string {
  return [
    "jobguard install",
    file?.isDotEnv ? `--runner-dir ${shellQuote(dirname(file.path))}` : "--system",
    ...(root ? [`--root ${shellQuote(root)}`] : []),
    ...(host.prefix === DEFAULT_PREFIX ? [] : [`--prefix ${shellQuote(host.prefix)}`]),
    ...(policy ? [`--policy ${shellQuote(policy)}`] : []),
  ].join(" ");
}

/** `chown` and `chmod` follow links. Where a job could put one, now or just before the paste, the fix is only a comment. */
export function onFile({ root }: Patient, path: string, command: string): string {
  const [entry, folder] = [path, dirname(path)].map((each) => lstatSync(each, { throwIfNoEntry: false }));
  const takesOthersEntries = ((folder?.mode ?? 0) & 0o022) !== 0 && entry?.uid !== 0;
  const isOpen =
    takesOthersEntries || openToOthers(entry?.isSymbolicLink() ? path : dirname(path), withSudoer(), root);
  return isOpen
    ? `A job can put a link in the place of ${path}. Stop the runner, see that it is none, and then run: ${command}`
    : command;
}

/** The command, and one that lets the user through each folder above the file. */
export function openUp(user: User, path: string, patient: Patient, command: string): string {
  const closed = closedFolders(user, path, topOf(patient)).map(shellQuote);
  return onFile(patient, path, closed.length > 0 ? `${command} && chmod a+x ${closed.join(" ")}` : command);
}
