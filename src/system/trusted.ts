import * as fs from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { causeOf, errorCode, Fault } from "../base/fault";
import { enforce, LIMITS } from "../base/limits";

// How root opens files in places where a job once could write, or where a neighbouring runner's job still can.

const MOST_LINKS = 40;
const STICKY = 0o1000;
const [GROUP_WRITES, OTHERS_WRITE] = [0o020, 0o002];

/** Whether others, or a group that is not root's, may write. A sticky folder such as `/tmp` does not count. */
function isShared(stat: fs.Stats): boolean {
  const writers = stat.gid === 0 ? OTHERS_WRITE : GROUP_WRITES | OTHERS_WRITE;
  return (stat.mode & writers) !== 0 && !(stat.isDirectory() && stat.mode & STICKY);
}

/** The path without its links. Root's own are followed, and any other may be a job's. */
export function withoutLinks(path: string, followed = 0): string {
  let reached = "/";
  for (const name of path.split("/").filter(Boolean)) {
    const next = join(reached, name);
    const stat = fs.lstatSync(next, { throwIfNoEntry: false });
    if (stat?.isSymbolicLink() && (stat.uid !== 0 || followed > MOST_LINKS))
      throw new Fault("usage", `${next} is a link that is not root's, so a job may have left it`);
    reached = stat?.isSymbolicLink()
      ? withoutLinks(resolve(reached, fs.readlinkSync(next)), followed + 1)
      : next;
  }
  return reached;
}

/** The file or folder through which someone other than root could change what is at the path. */
export function openToOthers(path: string): string | undefined {
  for (let each = withoutLinks(path); each !== "/"; each = dirname(each)) {
    const stat = fs.statSync(each, { throwIfNoEntry: false });
    if (stat && (stat.uid !== 0 || isShared(stat))) return each;
  }
  return undefined;
}

/** For what root acts on or runs. */
export function expectRootsAlone(path: string, what: string): void {
  const through = openToOthers(path);
  if (through)
    throw new Fault(
      "usage",
      `root acts on ${what} at each start, but others can change it through ${through}`,
      `Give ${through} to root, and take away the others' right to write.`,
    );
}

/** Works on a regular file that has no other name. Gives nothing if it is not there. */
export function withFile<T>(
  path: string,
  flags: number,
  work: (fd: number, stat: fs.Stats) => T,
): T | undefined {
  const { O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK, O_CREAT } = fs.constants;
  const real = withoutLinks(path);
  const opened: number[] = [];
  const open = (name: string, how: number): number => {
    opened.push(fs.openSync(name, how, 0o600));
    return opened.at(-1) ?? -1;
  };
  try {
    // The folder is held open, so that nobody can swap it for a link between the check and the use.
    const folder = `/proc/self/fd/${open(dirname(real), O_DIRECTORY)}`;
    if (fs.readlinkSync(folder) !== dirname(real))
      throw new Fault("usage", `${dirname(real)} was just replaced`);
    const fd = open(join(folder, basename(real)), flags | O_NOFOLLOW | O_NONBLOCK);
    const stat = fs.fstatSync(fd);
    if (!stat.isFile() || stat.nlink > 1)
      throw new Fault("usage", `${path} is not a regular file with one name`);
    return work(fd, stat);
  } catch (error) {
    if (errorCode(error) === "ENOENT" && !(flags & O_CREAT)) return undefined;
    throw error instanceof Fault ? error : new Fault("usage", `cannot use ${path}: ${causeOf(error)}`);
  } finally {
    for (const fd of opened) fs.closeSync(fd);
  }
}

export const readTrusted = (path: string): Buffer | undefined =>
  withFile(path, fs.constants.O_RDONLY, (fd, { size }) => {
    enforce(LIMITS.settingBytes, size, path);
    return fs.readFileSync(fd);
  });
