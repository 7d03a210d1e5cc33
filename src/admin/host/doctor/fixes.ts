import { dirname } from "node:path";
import { shellQuote } from "../../../base/text";
import type { User } from "../../../base/users";
import { closedFolders } from "../../../system/access";
import { unlessSwappable } from "../../../system/trusted";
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

export const onFile = ({ root }: Patient, path: string, command: string): string =>
  unlessSwappable(path, command, root);

/** The command, and one that lets the user through each folder above the file. */
export function openUp(user: User, path: string, patient: Patient, command: string): string {
  const closed = closedFolders(user, path, topOf(patient)).map(shellQuote);
  return onFile(patient, path, closed.length > 0 ? `${command} && chmod a+x ${closed.join(" ")}` : command);
}
