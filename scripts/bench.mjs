// Measures the hook as whole processes. `npm run bench -- 20` takes that Node, and the default is 24.
// `npm run bench -- 24 vault` measures one part.
import { spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { node, root } from "./tools.mjs";

const major = Number(process.argv[2] ?? 24);
const runner = mkdtempSync(join(tmpdir(), "jobguard-bench-"));
mkdirSync(join(runner, "_diag"));
for (const link of ["bin/Runner.Worker", `externals/node${major}/bin/node`].map((name) =>
  join(runner, name),
)) {
  mkdirSync(dirname(link), { recursive: true });
  symlinkSync(node(major), link);
}
const { status } = spawnSync(
  join(runner, "bin/Runner.Worker"),
  [join(root, "scripts/bench/measure.mjs"), runner, process.argv[3] ?? ""],
  { stdio: "inherit" },
);
rmSync(runner, { recursive: true });
process.exitCode = status ?? 1;
