import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { digText, parseJson } from "../../base/json";
import type { User } from "../../base/users";
import type { Change } from "../../system/change";
import { filesUnder, writeAtomically } from "../../system/files";
import { buildOf } from "../../system/hook-copy";

// The hook starts faster with code that was compiled ahead by exactly the Node that runs it. A job can have replaced
// the runner's Node, so root never runs that. It runs with no rights, and only that same Node loads what it made.

const NOBODY = { uid: 65534, gid: 65534 };

/** As job-started.sh finds it: the newest from version 20 on. */
function nodeOf(runnerDir: string): string | undefined {
  const externals = join(runnerDir, "externals");
  const versions = existsSync(externals)
    ? readdirSync(externals).map((name) => Number(/^node(\d+)$/.exec(name)?.[1]))
    : [];
  const paths = versions
    .filter((version) => version >= 20)
    .sort((a, b) => b - a)
    .map((version) => join(externals, `node${version}`, "bin/node"));
  return paths.find((path) => existsSync(path));
}

function compile(node: string, hook: string, suffix: string, owner: User | undefined): void {
  const identity = process.getuid?.() === 0 ? (owner?.uid ? { uid: owner.uid, gid: owner.gid } : NOBODY) : {};
  const { output } = spawnSync(node, [join(hook, "dist/precompile.js"), "--print"], {
    ...identity,
    ...{ cwd: "/", env: {}, detached: true, timeout: 60_000, killSignal: "SIGKILL", maxBuffer: 2 ** 26 },
    stdio: ["ignore", "ignore", "ignore", "pipe"],
  });
  const made = parseJson(String(output?.[3] ?? ""));
  const build = join(hook, "dist", buildOf(hook));
  // If that failed, the empty file says that it was tried, and the hook is only slower.
  for (const name of filesUnder(build).filter((each) => each === "index.js" || digText(made, each)))
    writeAtomically(join(build, name + suffix), Buffer.from(digText(made, name) ?? "", "base64"), 0o644);
}

export function runnerCompilations(
  runnerDir: string,
  hook: string,
  owner: User | undefined,
  isNewBuild: boolean,
): Change[] {
  const node = process.platform === "win32" ? undefined : nodeOf(runnerDir);
  if (!node) return [];
  const [{ ino, dev, mtimeMs }, own] = [statSync(node), statSync(process.execPath)];
  if (ino === own.ino && dev === own.dev) return [];
  // src/launch/bundle.ts looks for this name.
  const suffix = `.node-${dev}-${ino}.code`;
  const done = statSync(join(hook, "dist", buildOf(hook), `index.js${suffix}`), { throwIfNoEntry: false });
  if (!isNewBuild && done && done.mtimeMs >= mtimeMs) return [];
  return [
    { description: `compile the hook ahead for ${node}`, apply: () => compile(node, hook, suffix, owner) },
  ];
}
