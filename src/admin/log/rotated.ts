import { readdirSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";

/** What logrotate adds to a log's name, as in `audit.jsonl.2.gz` and `audit.jsonl-20270104`. */
const ROTATION_SUFFIX = /^[.-][\d-]+(?:\.gz)?$/;
/** Long enough to have seen a monthly job, and short enough to forget the repositories that were retired. */
const RECENT = 35 * 86_400_000;

/** A folder that cannot be listed may still hold a log that can be read. */
function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch {
    return [];
  }
}

/** A log and those that logrotate made of it since a time, oldest first. */
export function withRotated(path: string, since = 0): string[] {
  if (path === "-") return [path];
  const own = basename(path);
  const rotated = namesIn(dirname(path))
    .filter((name) => name.startsWith(own) && ROTATION_SUFFIX.test(name.slice(own.length)))
    .map((name) => join(dirname(path), name))
    .filter((file) => statSync(file).mtimeMs >= since);
  return [...rotated.sort((a, b) => statSync(a).mtimeMs - statSync(b).mtimeMs), path];
}

/** Each log with its recent past, and none twice. Just after a rotation, the log alone would show no job. */
export function withRecent(paths: string[]): string[] {
  const all = paths.flatMap((path) => withRotated(path, Date.now() - RECENT));
  return [...new Map(all.map((path) => [resolve(path), path])).values()];
}
