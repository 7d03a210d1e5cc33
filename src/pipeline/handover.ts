import { constants, openSync, readFileSync, unlinkSync } from "node:fs";
import { causeOf, Fault } from "../base/fault";
import { appendTo } from "../base/files";

// On a single-use runner, root prepares three files for the hook before each job: copies of the credentials, a
// file for the audit lines, and one for the tokens that outlive the hook. The hook opens them and removes
// their names before any step runs. Root keeps a second name for the last two, in a folder that no job can enter.

/** What the file that JOBGUARD_HANDOVER names holds, as JSON. */
export interface HandoverFile {
  version: 1;
  /** Each credential file's text, by its path. */
  copies: Record<string, string>;
  audit: string;
  token: string;
  /** With the `transit` login, the socket at which root signs. */
  signer?: string;
}

export interface Handover {
  copies: Map<string, string>;
  audit(line: string): void;
  /** Takes `Kept` as JSON. Root revokes those tokens when the job has ended, however that came about. */
  keep(tokens: string): void;
  /** A path to root's socket that ends with this process. */
  signer?: string;
}

/** Linux's flag for a descriptor that only stands for a file. Node has no name for it. */
const O_PATH = 0o10000000;

function take(path: string, flags: number): number {
  const fd = openSync(path, flags);
  unlinkSync(path);
  return fd;
}

export function takeHandover(path: string): Handover {
  try {
    const file = JSON.parse(readFileSync(take(path, constants.O_RDONLY), "utf8")) as HandoverFile;
    const writer = (name: string): ((text: string) => void) => {
      const fd = take(name, constants.O_WRONLY | constants.O_APPEND);
      return (text) => appendTo(fd, text);
    };
    return {
      copies: new Map(Object.entries(file.copies)),
      audit: writer(file.audit),
      keep: writer(file.token),
      signer: file.signer && `/proc/self/fd/${take(file.signer, O_PATH)}`,
    };
  } catch (error) {
    throw new Fault(
      "key",
      `this single-use runner was not freshly started for this job: cannot take ${path}: ${causeOf(error)}`,
      "Start the runner with svc.sh, and in no other way.",
    );
  }
}
