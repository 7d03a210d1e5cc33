// A stand-in for GitLab Runner: it calls a custom executor's stages as the real one does.
import { chmodSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { exec, HOOK, scratch } from "./host.mjs";

export function jobResponse({
  path = "acme/app",
  ref = "main",
  script = ["echo script ran"],
  after = ["echo after ran"],
  ...more
} = {}) {
  return {
    id: 4242,
    token: "the-job-token",
    job_info: {
      name: "build",
      project_id: 1001,
      project_full_path: path,
      namespace_id: 77,
      user_id: 501,
      pipeline_id: 9001,
    },
    git_info: {
      repo_url: `https://gitlab-ci-token:the-job-token@gitlab.example.com/${path}.git`,
      ref,
      ref_type: "branch",
      sha: "5f3c",
      protected: false,
      refspecs: null,
    },
    variables: [],
    steps: [
      { name: "script", script, timeout: 3600, when: "on_success", allow_failure: false },
      { name: "after_script", script: after, timeout: 3600, when: "always", allow_failure: true },
    ],
    image: { name: "" },
    services: null,
    ...more,
  };
}

/** A folder that the job's user can enter. */
export function openFolder() {
  const folder = scratch();
  chmodSync(folder, 0o755);
  return folder;
}

const quote = (text) => `'${text.replaceAll("'", "'\\''")}'`;

export class Attempt {
  log = "";
  statuses = {};
  folder = scratch();

  constructor(host, response, env = {}) {
    Object.assign(this, { host, response });
    const [JOB_RESPONSE_FILE, BUILD_EXIT_CODE_FILE] = ["response.json", "exit-code"].map((name) =>
      join(this.folder, name),
    );
    writeFileSync(JOB_RESPONSE_FILE, JSON.stringify(response), { mode: 0o600 });
    const custom = Object.fromEntries(
      response.variables.map(({ key, value }) => [`CUSTOM_ENV_${key}`, value]),
    );
    // Not 1 and 2, so that a test sees whether the driver reads them.
    this.env = {
      ...env,
      TMPDIR: this.folder,
      BUILD_FAILURE_EXIT_CODE: "41",
      SYSTEM_FAILURE_EXIT_CODE: "42",
      JOB_RESPONSE_FILE,
      BUILD_EXIT_CODE_FILE,
      ...custom,
    };
  }

  async stage(name, ...words) {
    const onStart = (child) => {
      this.child = child;
      if (name !== "config")
        for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (this.log += text));
    };
    const result = await exec(
      process.execPath,
      [join(HOOK, "dist/jobguard.js"), "gitlab", name, "--policy", this.host.policyFile, ...words],
      { env: this.env, cwd: this.folder, onStart },
    );
    this.statuses[words[1] ?? name] = result.status;
    return result;
  }

  async script(name, commands = []) {
    const exports = this.response.variables.map(({ key, value }) => `export ${key}=${quote(value)}`);
    const path = join(this.folder, "script");
    writeFileSync(
      path,
      `#!/usr/bin/env bash\n\nset -o errexit\n: | eval ${quote([...exports, ...commands].join("\n"))}\nexit 0\n`,
      { mode: 0o700 },
    );
    return (await this.stage("run", path, name)).status === 0;
  }

  async run() {
    const [script, after] = this.response.steps.map((step) => step.script);
    this.config = JSON.parse((await this.stage("config")).stdout);
    if ((await this.stage("prepare")).status === 0 && (await this.script("prepare_script"))) {
      if (await this.script("get_sources", this.response.hooks?.[0].script)) {
        await this.script("build_script", script);
        await this.script("after_script", after);
      }
      await this.script("cleanup_file_variables");
    }
    await this.stage("cleanup");
    if (existsSync(this.env.BUILD_EXIT_CODE_FILE))
      this.exitCode = readFileSync(this.env.BUILD_EXIT_CODE_FILE, "utf8");
    return this;
  }
}
