import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import type { User } from "../../base/users";
import { PolicyFile } from "../../policy/load";
import { allows, closedFolders, WRITE } from "../../system/access";
import { edit, type Change } from "../../system/change";
import { readIfThere, under, writeAtomically } from "../../system/files";
import { openToOthers, withFile, withoutLinks } from "../../system/trusted";
import { auditFileFor } from "./starter";

const LOGROTATE = "/etc/logrotate.d";
const HEADER = "# Written by `jobguard install`.";
/** In logrotate's file these would end the quoted path or make it a pattern, as in `/var/log/*.jsonl`. */
const LOGROTATE_SYNTAX = /["\\*?[\p{Cc}]/u;

/** The log's path on the future system. A policy that cannot be read is for `check` to report. */
function logOf(root: string | undefined, policy: string): string | undefined {
  if (!fs.existsSync(under(root, policy))) return auditFileFor(policy);
  try {
    const file = new PolicyFile(under(root, policy)).essentials().audit?.file;
    return file && resolve(dirname(policy), file);
  } catch {
    return undefined;
  }
}

/** A job may own the log's folder, and have left a link there. */
function giveTo(log: string, { uid, gid }: User): void {
  withFile(log, fs.constants.O_RDONLY, (fd, { mode }) => {
    fs.fchownSync(fd, uid, gid);
    fs.fchmodSync(fd, (mode & 0o777) | 0o600);
  });
}

/** `create` makes the new file with the old one's owner. The hook cannot, in a folder that is root's. */
const rotation = (log: string): string => `${HEADER}
"${log}" {
    weekly
    rotate 520
    create
    compress
    delaycompress
    missingok
    notifempty
}
`;

/** Creates or repairs the log that the policy names. `rotates` is false for a copy of the hook that is not the system's. */
export function auditChanges(
  root: string | undefined,
  policy: string,
  owner: User | undefined,
  rotates: boolean,
): Change[] {
  const named = logOf(root, policy);
  if (!named) return [];
  const [log, isRoot] = [under(root, named), process.getuid?.() === 0];
  const stat = fs.statSync(log, { throwIfNoEntry: false });
  const changes: Change[] = [];
  if (!stat)
    changes.push({
      description: `create the audit log ${log}`,
      apply: () => writeAtomically(isRoot ? withoutLinks(log) : log, "", 0o640),
    });
  // One that belongs to another runner's user is left to that.
  const isClosed =
    owner && (!stat || (stat.isFile() && [0, owner.uid].includes(stat.uid) && !allows(stat, owner, WRITE)));
  if (isRoot && owner?.uid && isClosed)
    changes.push({ description: `give ${log} to ${owner.name}`, apply: () => giveTo(log, owner) });
  // logrotate runs as root, and must not work in a folder where a job can write.
  if (
    !rotates ||
    process.platform !== "linux" ||
    LOGROTATE_SYNTAX.test(named) ||
    (!root && openToOthers(dirname(log)))
  )
    return changes;
  const suffix =
    named === auditFileFor("/etc/jobguard/policy.yaml")
      ? ""
      : `-${createHash("sha256").update(named).digest("hex").slice(0, 8)}`;
  const file = under(root, join(LOGROTATE, `jobguard${suffix}`));
  // An admin who takes the first line out keeps the file as their own.
  const isOurs = readIfThere(file)?.toString().startsWith(HEADER) ?? true;
  return [
    ...changes,
    ...(isOurs ? edit(file, Buffer.from(rotation(named)), "have logrotate rotate the audit log with") : []),
  ];
}

/** What `install` does not repair, since another runner or the admin may have meant it so. */
export function auditWarnings(root: string | undefined, policy: string, owner: User | undefined): string[] {
  const named = logOf(root, policy);
  if (!named || !owner) return [];
  const log = under(root, named);
  const stat = fs.statSync(log, { throwIfNoEntry: false });
  const isAnothers = stat && ![0, owner.uid].includes(stat.uid) && !allows(stat, owner, WRITE);
  return isAnothers || closedFolders(owner, log, resolve(root ?? "/")).length > 0
    ? [
        `warning: ${owner.name} cannot write ${log}, which refuses every job. \`jobguard doctor\` gives the fix.`,
      ]
    : [];
}

export function rotationRemovals(root: string | undefined): Change[] {
  const folder = under(root, LOGROTATE);
  const names = fs.existsSync(folder)
    ? fs.readdirSync(folder).filter((name) => name.startsWith("jobguard"))
    : [];
  return names
    .map((name) => join(folder, name))
    .filter((path) => readIfThere(path)?.toString().startsWith(HEADER))
    .map((path) => ({ description: `remove ${path}`, apply: () => fs.rmSync(path) }));
}
