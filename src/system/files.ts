import { randomUUID } from "node:crypto";
import * as fs from "node:fs";
import { dirname, isAbsolute, join, relative, resolve } from "node:path";
import { Fault } from "../base/fault";

/** `..` or `../etc`, but not a name such as `..data`. */
const STARTS_UPWARD = /^\.\.(?:[\\/]|$)/;

export const isInside = (folder: string, path: string): boolean =>
  !STARTS_UPWARD.test(relative(folder, path)) && !isAbsolute(relative(folder, path));

/** Where a path of the future system is now, for an image that is being built under `root`. */
export function under(root: string | undefined, path: string): string {
  if (!root) return resolve(path);
  const place = join(resolve(root), path);
  let existing = place;
  while (!fs.existsSync(existing)) existing = dirname(existing);
  // An absolute link inside an image points into this host for as long as the image is only mounted.
  if (fs.existsSync(root) && !isInside(fs.realpathSync(root), fs.realpathSync(existing)))
    throw new Fault("usage", `${existing} is a link that leads out of ${root}`);
  return place;
}

export const readIfThere = (path: string): Buffer | undefined =>
  fs.existsSync(path) ? fs.readFileSync(path) : undefined;

export function filesUnder(folder: string): string[] {
  const names = fs.statSync(folder, { throwIfNoEntry: false })?.isDirectory()
    ? fs.readdirSync(folder, { recursive: true, encoding: "utf8" })
    : [];
  return names.filter((name) => fs.statSync(join(folder, name), { throwIfNoEntry: false })?.isFile()).sort();
}

/** A job may own the folder and have planted a link there, which root must not write through. */
function targetOf(path: string): string {
  const link = fs.lstatSync(path, { throwIfNoEntry: false });
  if (!link?.isSymbolicLink()) return path;
  if (link.uid !== 0 && link.uid !== fs.statSync(path).uid)
    throw new Fault("usage", `${path} is a link to another user's file`);
  return fs.realpathSync(path);
}

/** A reader sees the old file or the new one, whole. One that exists keeps its owner and, unless given, its mode. */
export function writeAtomically(path: string, content: Buffer | string, mode?: number): void {
  const target = targetOf(path);
  const before = fs.statSync(target, { throwIfNoEntry: false });
  fs.mkdirSync(dirname(target), { recursive: true });
  const temporary = join(dirname(target), `.jobguard-${randomUUID()}`);
  const fd = fs.openSync(temporary, "wx", 0o600);
  try {
    fs.writeFileSync(fd, content);
    if (before && process.getuid?.() === 0) fs.fchownSync(fd, before.uid, before.gid);
    fs.fchmodSync(fd, mode ?? (before ? before.mode & 0o777 : 0o644));
    fs.fsyncSync(fd);
  } catch (error) {
    fs.rmSync(temporary);
    throw error;
  } finally {
    fs.closeSync(fd);
  }
  fs.renameSync(temporary, target);
}
