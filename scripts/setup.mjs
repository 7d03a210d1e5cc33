// Makes a fresh clone ready: packages, the bundle, and with `test` every program that the tests need.
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { bao, moto, node, root, run } from "./tools.mjs";

const marker = join(root, "node_modules/.package-lock.json");
if (
  !existsSync(marker) ||
  statSync(marker).mtimeMs < statSync(join(root, "package-lock.json")).mtimeMs - 5000
) {
  // A global install from a git URL runs this with its own settings, under which npm installs no dependencies here.
  run("npm", [
    "ci",
    "--global=false",
    "--location=project",
    `--prefix=${root}`,
    "--include=dev",
    "--ignore-scripts",
    "--no-audit",
    "--no-fund",
  ]);
}
run(process.execPath, ["scripts/build.mjs"]);
if (process.argv[2] === "test") for (const tool of [bao, moto, () => node(20), () => node(24)]) tool();
