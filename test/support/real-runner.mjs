// GitHub's real Listener and Worker on a test's host. They run from a copy, so RUNNER_DIR is only read.
import { spawn } from "node:child_process";
import { once } from "node:events";
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { runnerDir } from "../../scripts/runner-dir.mjs";
import { ActionsService } from "./actions-service.mjs";
import { HOOK, until } from "./host.mjs";

/** A command that notes in a file that it ran, since a job's log can be lost. */
export const mark = (name) => `echo ${name} >>"$RAN"`;
const markInNode = (name) => `require("node:fs").appendFileSync(process.env.RAN, "${name}\\n");`;

/** The files of an action whose `pre` and `post` steps run even after a failure. */
export const PRE_AND_POST = {
  "action.yml": { name: "Probe", runs: { using: "node24", pre: "pre.js", main: "main.js", post: "post.js" } },
  ...Object.fromEntries(["pre", "main", "post"].map((name) => [`${name}.js`, markInNode(name)])),
};

/** A job with a step of each kind, and the order in which they run. */
export const EVERY_KIND = {
  steps: [{ uses: "acme/probe@v1" }, { run: mark("step") }, { run: mark("always"), always: true }],
  actions: { "acme/probe@v1": PRE_AND_POST },
};
export const ALL_STEPS = ["pre", "main", "step", "always", "post"];

const running = [];
export const stopRunners = () => Promise.all(running.splice(0).map((runner) => runner.stop()));

export class RealRunner {
  name = "runner-1";
  github = new ActionsService();
  output = "";

  /** Puts the real runner in the place of the stand-in of this `Host`. A test may change the folder before `start`. */
  constructor(host) {
    Object.assign(this, { host, folder: host.runner, ranFile: join(host.folder, "ran") });
    rmSync(this.folder, { recursive: true });
    // The runner takes the parent of its `bin`, with links resolved, for its folder.
    cpSync(join(runnerDir(), "bin"), join(this.folder, "bin"), { recursive: true, dereference: true });
    mkdirSync(join(this.folder, "externals"));
    for (const name of readdirSync(join(runnerDir(), "externals")))
      symlinkSync(join(runnerDir(), "externals", name), join(this.folder, "externals", name));
  }

  /** Registers the runner, as `config.sh` does. */
  async configure() {
    running.push(this);
    await this.github.listen();
    for (const [file, text] of this.github.register(this.name))
      writeFileSync(join(this.folder, file), text, { mode: 0o600 });
    return this;
  }

  /** `env` is the Listener's own. With `hook: null` only `.env` names a hook. */
  async start({ hook = join(HOOK, "job-started.sh"), env } = {}) {
    const { address } = this.github.address ? this.github : (await this.configure()).github;
    this.listener = spawn(join(this.folder, "bin/Runner.Listener"), ["run"], {
      cwd: this.folder,
      detached: true,
      stdio: ["ignore", "pipe", "pipe"],
      env: {
        ...{ PATH: process.env.PATH, HOME: this.host.folder, RAN: this.ranFile },
        // Whatever is not meant for loopback ends among the strays.
        ...{ http_proxy: address, https_proxy: address, no_proxy: "127.0.0.1" },
        ...(hook && { ACTIONS_RUNNER_HOOK_JOB_STARTED: hook, JOBGUARD_POLICY: this.host.policyFile }),
        ...env,
      },
    });
    for (const stream of [this.listener.stdout, this.listener.stderr])
      stream.on("data", (text) => (this.output += text));
    this.exited = once(this.listener, "exit");
    await this.until(() => this.github.runners.get(this.name).isListening);
    return this;
  }

  /** Waits, and fails at once if the Listener has gone. */
  until(probe) {
    const describe = () => `${this.output}\n${this.workerLog().slice(-3000)}`;
    return until(() => {
      if ((this.listener.exitCode ?? this.listener.signalCode) !== null)
        throw new Error(`The Listener ended.\n${describe()}`);
      return probe();
    }, describe);
  }

  /** The newest of the Worker's own logs. */
  workerLog() {
    const folder = join(this.folder, "_diag");
    const names = existsSync(folder) ? readdirSync(folder).filter((name) => name.startsWith("Worker_")) : [];
    return names.length > 0 ? readFileSync(join(folder, names.sort().at(-1)), "utf8") : "";
  }

  /** The names that the present job has given to `mark`. */
  ran() {
    return readFileSync(this.ranFile, "utf8").split("\n").filter(Boolean);
  }

  /** Starts a job. `done` comes when the Listener asks for the next. */
  send(description = {}) {
    writeFileSync(this.ranFile, "");
    const job = this.github.assign(this.name, { ...EVERY_KIND, ...description });
    const done = this.until(() => job.isOver).then(() => ({ ...this.github.resultOf(job), ran: this.ran() }));
    return { cancel: job.cancel, done };
  }

  run(description) {
    return this.send(description).done;
  }

  /** Ends the Listener's own process group, which holds any Worker and step that is left. */
  async stopListener() {
    if (this.listener?.exitCode !== null || this.listener.signalCode !== null) return;
    process.kill(-this.listener.pid, "SIGKILL");
    await this.exited;
    await until(() => !this.github.runners.get(this.name).poll);
  }

  async stop() {
    await this.stopListener();
    this.github.close();
  }
}
