// Builds hook/dist: the launchers, the bundle in a folder named by its content, and `current`, which names it.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import ncc from "@vercel/ncc";
import { minify } from "terser";
import { licencesOf, packagesOf, sbomOf } from "./packages.mjs";
import { root } from "./tools.mjs";

const dist = join(root, "hook/dist");

// Packages that load these never call them as jobguard uses them: node-vault gets another transport and no
// command table, and pino starts no thread. Loading them would cost more than all the rest. jobguard's
// own imports have the `node:` prefix, and are not touched.
const UNUSED = ["axios", "https", "debug", "mustache", "tv4", "./commands.js", "thread-stream"];
// yaml asks `process` for a debugging variable at every token, and prints the policy if it is set.
const externals = {
  ...Object.fromEntries(UNUSED.map((name) => [name, "./unused.js"])),
  process: "./quiet.js",
  minimatch: "./minimatch.js",
};
const STUBS = {
  "unused.js": "module.exports = () => () => {};\n",
  "quiet.js": "module.exports = { env: {}, emitWarning() {} };\n",
};

/** Every file that went into a bundle. */
const sources = new Set();

async function bundle(entry, options) {
  const common = {
    quiet: true,
    cache: false,
    transpileOnly: true,
    assetBuilds: false,
    esm: false,
    target: "es2022",
  };
  const { code, assets, stats } = await ncc(resolve(root, "src", entry), { ...common, ...options });
  for (const path of stats.compilation.fileDependencies) sources.add(path);
  const files = {
    ...Object.fromEntries(Object.entries(assets).map(([name, { source }]) => [name, source])),
    "index.js": code,
  };
  // ncc's own minifier keeps the exports that nothing uses, which are most of valibot.
  for (const name of Object.keys(files).filter((each) => each.endsWith(".js"))) {
    files[name] = (
      await minify(String(files[name]), {
        compress: { defaults: false, unused: true, dead_code: true, side_effects: true },
        format: { ascii_only: true },
      })
    ).code;
  }
  return files;
}

function write(path, content, mode = 0o644) {
  mkdirSync(dirname(join(dist, path)), { recursive: true });
  writeFileSync(join(dist, path), content, { mode });
}

const files = {
  ...(await bundle("launch/main.ts", { externals })),
  ...STUBS,
};
// A file of its own, since a policy of plain names never needs it.
const minimatch = await bundle(fileURLToPath(import.meta.resolve("minimatch")));
files["minimatch.js"] = minimatch["index.js"];
const packages = packagesOf(sources, ["minimatch"]);
files["LICENSES.txt"] = licencesOf(packages);
const hash = createHash("sha256");
for (const name of Object.keys(files).sort()) hash.update(name).update(files[name]);
const build = hash.digest("hex").slice(0, 16);

rmSync(dist, { recursive: true, force: true });
for (const [name, content] of Object.entries(files)) write(join(build, name), content);
for (const name of ["job-started", "job-completed", "jobguard", "precompile"]) {
  write(`${name}.js`, (await bundle(`launch/${name}.ts`))["index.js"], name === "jobguard" ? 0o755 : 0o644);
}
write("sbom.cdx.json", sbomOf(packages));
write("package.json", '{ "type": "commonjs" }\n');
write("current", `${build}\n`);
execFileSync(process.execPath, [join(dist, "precompile.js")], { stdio: ["ignore", "ignore", "inherit"] });
console.error(`Built hook/dist/${build}`);
