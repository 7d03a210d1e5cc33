import { readFileSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { Script } from "node:vm";

export type Main = typeof import("./main");

declare const __non_webpack_require__: (id: string) => unknown;

/** `hook/dist`. */
export const dist = __dirname;

/** V8 takes compiled code only from its own version. */
export const codeFile = (file: string): string => `${file}.${process.versions.v8}-${process.arch}.code`;

/** What a runner's own Node compiled, which no other Node may trust. */
function ownCodeFile(file: string): string {
  const node = statSync(process.execPath, { throwIfNoEntry: false });
  return `${file}.node-${node?.dev}-${node?.ino}.code`;
}

/** Compiled code is as good as the bundle to whoever can write it, so it must be no easier to write. */
function compiledCode(file: string): Buffer | undefined {
  const own = statSync(codeFile(file), { throwIfNoEntry: false });
  const path = own ? codeFile(file) : ownCodeFile(file);
  const code = own ?? statSync(path, { throwIfNoEntry: false });
  if (!code) return undefined;
  const source = statSync(file);
  const asSafe =
    code.uid === source.uid && code.gid === source.gid && (code.mode & ~source.mode & 0o022) === 0;
  try {
    return asSafe && code.mtimeMs >= source.mtimeMs ? readFileSync(path) : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Loads the bundle, with the code that the build or `jobguard install` compiled ahead, if any. Each build has
 * its own folder and `current` names one, so an upgrade never mixes two builds' files under a running job.
 */
export function loadBundle(scripts?: Map<string, Script>): Main {
  const build = readFileSync(join(dist, "current"), "utf8").trim();
  const load = (file: string): unknown => {
    const source = `(function (exports, require, module, __filename, __dirname) {${readFileSync(file, "utf8")}\n})`;
    const script = new Script(source, {
      filename: file,
      cachedData: scripts ? undefined : compiledCode(file),
    });
    scripts?.set(file, script);
    const module = { exports: {} };
    const requireHere = (id: string): unknown =>
      id.startsWith("./") ? load(join(dirname(file), id)) : __non_webpack_require__(id);
    (script.runInThisContext() as (...scope: unknown[]) => void)(
      module.exports,
      requireHere,
      module,
      file,
      dirname(file),
    );
    return module.exports;
  };
  return load(join(dist, build, "index.js")) as Main;
}
