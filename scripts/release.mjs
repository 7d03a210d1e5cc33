// Packs the present build as release/jobguard-VERSION.tar.gz, with its checksum. It needs git, GNU tar and gzip.
// The bytes depend only on the source: order, times, owners and modes are fixed, and compiled code is left out.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { root } from "./tools.mjs";

const output = resolve(process.argv[2] ?? join(root, "release"));
const name = `jobguard-${JSON.parse(readFileSync(join(root, "package.json"), "utf8")).version}`;
const build = readFileSync(join(root, "hook/dist/current"), "utf8").trim();

/** Only what git tracks, so that a key which was made beside an example policy is not shipped. */
const tracked = execFileSync(
  "git",
  ["ls-files", "-z", "hook", "policies", "docs", "README.md", "CONTRIBUTING.md", "LICENSE"],
  { cwd: root, encoding: "utf8" },
)
  .split("\0")
  .filter(Boolean);

/** Each path in the archive, and where it comes from. */
const CONTENTS = {
  jobguard: "scripts/jobguard.sh",
  ...Object.fromEntries(tracked.map((path) => [path, path])),
  "hook/dist": "hook/dist",
  "THIRD-PARTY-LICENSES.txt": `hook/dist/${build}/LICENSES.txt`,
  "sbom.cdx.json": "hook/dist/sbom.cdx.json",
};
const FIXED = [
  "--format=ustar",
  "--sort=name",
  "--mtime=2026-01-01 00:00Z",
  "--owner=0",
  "--group=0",
  "--numeric-owner",
  "--mode=u=rwX,go=rX,a-s",
];

const stage = mkdtempSync(join(tmpdir(), "jobguard-release-"));
try {
  for (const [path, source] of Object.entries(CONTENTS))
    cpSync(join(root, source), join(stage, name, path), {
      recursive: true,
      filter: (file) => !file.endsWith(".code"),
    });
  const options = { env: { PATH: process.env.PATH, LC_ALL: "C" }, maxBuffer: 2 ** 28 };
  const tar = execFileSync("tar", ["--create", ...FIXED, "--directory", stage, name], options);
  const archive = execFileSync("gzip", ["--no-name", "--best"], { ...options, input: tar });
  const file = `${name}.tar.gz`;
  mkdirSync(output, { recursive: true });
  writeFileSync(join(output, file), archive);
  writeFileSync(
    join(output, `${file}.sha256`),
    `${createHash("sha256").update(archive).digest("hex")}  ${file}\n`,
  );
  console.log(join(output, file));
} finally {
  rmSync(stage, { recursive: true });
}
