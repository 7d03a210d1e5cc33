import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { root } from "../scripts/tools.mjs";
import { exec, expectAdmitted, expectStopped, Host, scratch } from "./support";

describe("the package, installed outside the checkout", { timeout: 600_000 }, () => {
  const shell = async (script, options) => {
    const { status, text } = await exec("bash", ["--norc", "-ec", script], {
      ...options,
      env: { ...process.env, ...options.env },
    });
    expect(status, text).toBe(0);
    return text;
  };
  const withoutNpmRun = Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /^npm_(config_local_prefix|package|lifecycle|command)/.test(name))
      .map((name) => [name, undefined]),
  );

  /** A repository of the files as they are now, committed or not. */
  async function repository() {
    const folder = scratch();
    const copy = `git ls-files -z --cached --others --exclude-standard | tar --null --ignore-failed-read -cT - | tar -xC ${folder}`;
    await shell(
      `${copy}; cd ${folder}; git init -q; git add -A; git -c user.name=test -c user.email=test@example.com commit -qm test`,
      { cwd: root },
    );
    return folder;
  }

  test("the release has the same bytes from another clone, a true checksum, and the licence of each package", async () => {
    const [clone, here] = [await repository(), scratch()];
    await shell("umask 077; chmod -R go= .; echo private >policies/runner.key; npm run release", {
      cwd: clone,
      env: { ...withoutNpmRun, TZ: "Asia/Tokyo" },
    });
    await shell(`node scripts/release.mjs ${here}`, { cwd: root });
    const [archive] = readdirSync(here).sort();
    expect(readFileSync(join(clone, "release", archive)).equals(readFileSync(join(here, archive)))).toBe(
      true,
    );

    await shell("sha256sum --check *.sha256; tar --strip-components=1 -xzf *.tar.gz", { cwd: here });
    const { components } = JSON.parse(readFileSync(join(here, "sbom.cdx.json"), "utf8"));
    const imported = await shell(`grep -rhoP '(?<=from ")(?!node:|\\.)(@[^"/]+/)?[^"/]+' src | sort -u`, {
      cwd: root,
    });
    // What those bring into the bundle. The build leaves out the transports of pino and node-vault.
    const indirect = `@isaacs/nonrecursive-glob-match @pinojs/redact @vercel/ncc atomic-sleep balanced-match brace-expansion
      on-exit-leak-free pino-std-serializers quick-format-unescaped safe-stable-stringify sonic-boom`;
    expect(components.map(({ name }) => name).sort()).toEqual(
      `${imported} ${indirect}`.trim().split(/\s+/).sort(),
    );
    const licences = readFileSync(join(here, "THIRD-PARTY-LICENSES.txt"), "utf8");
    expect(components.filter(({ name, version }) => !licences.includes(`== ${name} ${version} (`))).toEqual(
      [],
    );
  });

  test.each([
    ["--prefix .", "node_modules/.bin", "node_modules"],
    ['--global --prefix "$PWD"', "bin", "lib/node_modules"],
  ])("from a git URL with %s, it guards a job", async (flags, bin, modules) => {
    const host = new Host({ allow: [{ repository: "acme/app" }] });
    const project = join(host.folder, "project");
    mkdirSync(project);
    const install = `npm install --no-audit --no-fund ${flags} git+file://${await repository()}`;
    await shell(
      `${install}; ${bin}/jobguard install --runner-dir ${host.runner} --prefix ${host.folder}/opt`,
      { cwd: project, env: { ...withoutNpmRun, JOBGUARD_POLICY: host.policyFile } },
    );
    expect(readdirSync(join(project, modules)).filter((name) => !name.startsWith("."))).toEqual(["jobguard"]);
    expectAdmitted(await host.run({ env: host.dotEnv() }));
    expectStopped(await host.run({ env: host.dotEnv(), repository: "acme/other" }), "no rule allows it");
  });
});
