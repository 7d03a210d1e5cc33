import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { bao, root } from "../scripts/tools.mjs";
import { exec, expectAdmitted, expectStopped, Host, scratch, startVault } from "./support";

const pages = [
  "README.md",
  "CONTRIBUTING.md",
  ...readdirSync(join(root, "docs")).map((name) => `docs/${name}`),
];
const read = (page) => readFileSync(join(root, page), "utf8");
const blocks = (page, language) =>
  [...read(page).matchAll(/^```(\w*)\n(.*?)^```/gms)]
    .filter(([, kind]) => kind === language)
    .map(([, , text]) => text);
const yaml = pages.flatMap((page) => blocks(page, "yaml").map((text) => [page, text]));

// A block that is no policy starts with a comment that says what it is.
test.each(yaml.filter(([, text]) => !text.startsWith("# ")))(
  "a policy in %s passes check",
  async (_, text) => {
    const host = new Host(text);
    for (const name of ["rules.yaml", "rules.d/a.yaml"]) host.write(name, "version: 1");
    const { status, stdout } = await host.cli(["check"]);
    expect(status, stdout).toBe(0);
  },
);

test.each(yaml.filter(([, text]) => text.startsWith("# ")))(
  "another YAML block in %s is well-formed",
  (_, text) => {
    expect(parse(text)).toBeTypeOf("object");
  },
);

test("every link between pages leads somewhere", () => {
  const anchors = (path) =>
    [...readFileSync(path, "utf8").matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]+)(?:#([^)]+))?\)/g)].flatMap(([link, file, anchor]) => {
      const path = join(root, dirname(page), file);
      return existsSync(path) && (!anchor || anchors(path).includes(anchor)) ? [] : `${page} ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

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

  test("from npm pack, it guards a job when the README is followed, and its key rotates as the manual says", async () => {
    const [clone, prefix, vault, host] = [await repository(), scratch(), await startVault(), new Host()];
    const guard = blocks("README.md", "sh").find((text) => text.includes("jobguard init"));
    const env = {
      ...withoutNpmRun,
      npm_config_prefix: prefix,
      PATH: `${prefix}/bin:${process.env.PATH}`,
      JOBGUARD_POLICY: host.policyFile,
      VAULT_ADDR: vault.address,
      VAULT_TOKEN: "root",
    };
    await shell("npm ci && npm pack", { cwd: clone, env });
    mkdirSync(join(prefix, "bin"), { recursive: true });
    symlinkSync(bao(), join(prefix, "bin/vault"));
    // The system's folders and the runner's user are this test's own.
    const here = (script) =>
      script
        .replace("jobguard init", `$& --prefix ${host.folder}/opt`)
        .replace(/^systemctl .*/m, "")
        .replaceAll("/srv/runner", host.runner)
        .replaceAll("/etc/jobguard", host.folder)
        .replace("--user runner", "");
    await shell(here(guard), { cwd: clone, env });
    const job = (ref, repository?) => host.run({ env: host.dotEnv(), ref, repository });
    expectAdmitted(await job("refs/heads/main"), { NPM_TOKEN: "npm_example_token" });
    expectStopped(await job("refs/heads/main", "acme/other"), "no rule allows it");

    const rotation = blocks("docs/vault.md", "sh").find((text) => text.includes("--retire-key"));
    for (const line of here(rotation).trim().split("\n")) {
      await shell(line, { cwd: host.folder, env });
      expectAdmitted(await job("refs/heads/main"));
    }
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
