// A runner host in a temporary folder: a policy, a runner, and jobs run under the stand-in Worker.
import { execFileSync, spawn } from "node:child_process";
import {
  closeSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { stringify } from "yaml";
import { root } from "../../scripts/tools.mjs";
import { setContext } from "./job-parts.mjs";
import { downloadEntry, workerLog as logOf } from "./worker-log.mjs";

export const HOOK = join(root, "hook");
export const fixture = (name) => readFileSync(join(root, "test/fixtures", name), "utf8");

const folders = [];
export function scratch() {
  folders.push(mkdtempSync(join(tmpdir(), "jobguard-test-")));
  return folders.at(-1);
}
export function removeScratch() {
  for (const folder of folders.splice(0)) rmSync(folder, { recursive: true, force: true });
}

/** Runs a program to its end, with nothing of this process's environment but PATH. */
export function exec(program, words, { env, input = "", cwd, onStart } = {}) {
  const child = spawn(program, words, { cwd, env: { PATH: process.env.PATH, HOME: "/nonexistent", ...env } });
  const [out, err] = [[], []];
  child.stdout.on("data", (chunk) => out.push(chunk));
  child.stderr.on("data", (chunk) => err.push(chunk));
  child.stdin.on("error", () => {}).end(input);
  onStart?.(child);
  return new Promise((resolve, reject) => {
    child.on("error", reject).on("close", (status, signal) => {
      const [bytes, stderr] = [Buffer.concat(out), Buffer.concat(err).toString()];
      resolve({
        status: status ?? signal,
        bytes,
        stdout: bytes.toString(),
        stderr,
        text: bytes.toString() + stderr,
      });
    });
  });
}

export const jobguard = (words, options) =>
  exec(process.execPath, [join(HOOK, "dist/jobguard.js"), ...words], options);

export function githubVariables({
  repository = "acme/app",
  workflow = "build.yml",
  ref = "refs/heads/main",
  event = "push",
  actor = "octocat",
  run = "9001",
} = {}) {
  return {
    GITHUB_ACTIONS: "true",
    GITHUB_REPOSITORY: repository,
    GITHUB_REPOSITORY_ID: "1001",
    GITHUB_REPOSITORY_OWNER_ID: "77",
    GITHUB_WORKFLOW_REF: `${repository}/.github/workflows/${workflow}@${ref}`,
    GITHUB_REF: ref,
    GITHUB_REF_PROTECTED: "false",
    GITHUB_EVENT_NAME: event,
    GITHUB_JOB: "main",
    GITHUB_ACTOR: actor,
    GITHUB_TRIGGERING_ACTOR: actor,
    GITHUB_ACTOR_ID: "501",
    GITHUB_SHA: "5f3c1d2e4b6a79880a1b2c3d4e5f60718293a4b5",
    GITHUB_RUN_ID: run,
    GITHUB_RUN_ATTEMPT: "1",
    RUNNER_NAME: "runner-1",
  };
}

export const pullRequest = (from = 1001) => ({
  event: "pull_request",
  ref: "refs/pull/7/merge",
  payload: { repository: { id: 1001 }, pull_request: { head: { repo: { id: from } } } },
});
export const FORK = pullRequest(2002);

const STEPS = [
  { name: "step", run: "echo step ran" },
  { name: "always", run: "echo always ran", always: true },
];

/** What the Worker logs of an ordinary job with these variables, which has fetched these actions. */
function ordinaryLog({ GITHUB_RUN_ID, GITHUB_WORKFLOW_REF }, actions) {
  const edit = (message) => {
    setContext(message, "github", "run_id", GITHUB_RUN_ID);
    setContext(message, "job", "workflow_ref", GITHUB_WORKFLOW_REF);
  };
  return logOf("plain.log", edit, { entries: Object.keys(actions).map((action) => downloadEntry(action)) });
}

/** Lays out `owner/name@ref`, each with its files, as the runner does before the hook starts. */
function fetchActions(folder, actions) {
  for (const [action, files] of Object.entries(actions)) {
    const path = join(folder, "_actions", action.replace("@", "/"));
    for (const [name, content] of Object.entries({ "README.md": "", ...files })) {
      mkdirSync(dirname(join(path, name)), { recursive: true });
      writeFileSync(join(path, name), typeof content === "string" ? content : stringify(content));
    }
    writeFileSync(`${path}.completed`, "01/04/2027 09:00:00");
  }
}

export class Host {
  folder = scratch();
  runner = join(this.folder, "runner");
  policyFile = join(this.folder, "policy.yaml");
  auditFile = join(this.folder, "audit.jsonl");

  /** With `node: null` the runner has none of its own. */
  constructor(policy, { node = process.execPath } = {}) {
    this.node = node;
    mkdirSync(join(this.runner, "bin"), { recursive: true });
    symlinkSync(process.execPath, join(this.runner, "bin/Runner.Worker"));
    if (node)
      this.addNode(
        `node${node === process.execPath ? parseInt(process.versions.node) : /node-(\d+)/.exec(node)[1]}`,
        node,
      );
    if (policy !== undefined) this.setPolicy(policy);
  }

  addNode(name, path) {
    mkdirSync(join(this.runner, "externals", name, "bin"), { recursive: true });
    symlinkSync(path, join(this.runner, "externals", name, "bin/node"));
  }

  /** Gives the runner a newest Node that runs this code first. The wrapper lets NODE_OPTIONS load none. */
  preload(code) {
    const script = `#!/bin/sh\nexec ${process.execPath} --require ${this.write("preload.cjs", code)} "$@"`;
    this.addNode("node99", this.write("node99", script, { mode: 0o755 }));
    return this;
  }

  write(name, content, options) {
    const path = join(this.folder, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content, options);
    return path;
  }

  setPolicy(policy) {
    const isText = typeof policy === "string" || Buffer.isBuffer(policy);
    this.write(
      "policy.yaml",
      isText
        ? policy
        : stringify(
            { version: 1, audit: { file: "audit.jsonl" }, ...policy },
            { aliasDuplicateObjects: false },
          ),
    );
  }

  audit() {
    return existsSync(this.auditFile)
      ? readFileSync(this.auditFile, "utf8")
          .split("\n")
          .filter(Boolean)
          .map((line) => JSON.parse(line))
      : [];
  }

  cli(words, options = {}) {
    return jobguard(words, {
      cwd: this.folder,
      ...options,
      env: { JOBGUARD_POLICY: this.policyFile, ...options.env },
    });
  }

  /** The runner's .env, read as the runner does: no quoting, and no trimming. */
  dotEnv() {
    const lines = readFileSync(join(this.runner, ".env"), "utf8").split(/\r?\n/);
    return Object.fromEntries(
      lines.flatMap((line) => (line.indexOf("=") > 0 ? [line.split(/=(.*)/, 2)] : [])),
    );
  }

  /** Starts a job. `result` fills as it runs, and `done` gives it at the end. */
  start({
    env,
    steps = STEPS,
    payload = {},
    hook = join(HOOK, "job-started.sh"),
    workerLog,
    actions = { "actions/checkout@v4": {} },
    runtime = 8,
    noPipe,
    deaf,
    quiet,
    answerAfter,
    ...facts
  } = {}) {
    const folder = mkdtempSync(join(this.folder, "job-"));
    const [workspace, temp, event] = ["workspace", "temp", "event.json"].map((name) => join(folder, name));
    for (const each of [workspace, temp]) mkdirSync(each);
    writeFileSync(event, typeof payload === "string" ? payload : JSON.stringify(payload));
    fetchActions(folder, actions);
    const variables = {
      ...githubVariables(facts),
      ...{
        PATH: process.env.PATH,
        HOME: folder,
        GITHUB_EVENT_PATH: event,
        RUNNER_TEMP: temp,
        JOBGUARD_POLICY: this.policyFile,
      },
      ACTIONS_RUNNER_HOOK_JOB_STARTED: hook,
      ...env,
    };
    const spec = join(folder, "job.json");
    writeFileSync(
      spec,
      JSON.stringify({
        runner: this.runner,
        node: this.node,
        folder,
        workspace,
        steps,
        workerLog: workerLog ?? ordinaryLog(variables, actions),
        runtime,
        noPipe,
        deaf,
        quiet,
        answerAfter,
        env: variables,
      }),
    );
    // Node's own "pipes" are sockets, which cannot be opened through /proc.
    const pipe = join(folder, "pipe");
    execFileSync("mkfifo", [pipe]);
    const input = openSync(pipe, "r+");
    const worker = spawn(join(this.runner, "bin/Runner.Worker"), ["spawnclient", "3", "4"], {
      cwd: join(root, "test/support"),
      env: { JOB: spec },
      stdio: ["ignore", "pipe", "inherit", noPipe ? "ignore" : input],
    });
    closeSync(input);

    // `log` is what the job's readers see. `raw` is the same before masking.
    const result = {
      log: "",
      raw: "",
      masks: [],
      commands: [],
      ran: [],
      statuses: {},
      variables: {},
      outputs: {},
      stopped: false,
      logLost: false,
      stops: [],
      temp,
    };
    createInterface({ input: worker.stdout }).on("line", (line) => record(result, JSON.parse(line)));
    const done = new Promise((resolve) =>
      worker.on("close", (_, signal) => resolve(Object.assign(result, { killed: signal !== null }))),
    );
    return {
      worker,
      result,
      done,
      /** Sends what the Listener sends when the run is cancelled. */
      cancel: () => {
        writeFileSync(pipe, Buffer.from([2, 0, 0, 0, 0, 0, 0, 0]));
        return until(() => result.cancelled);
      },
      /** Sends what it sends when the runner's service is stopped. */
      shutDown: () => writeFileSync(pipe, Buffer.from([3, 0, 0, 0, 0, 0, 0, 0])),
      logged: (pattern) =>
        until(
          () => pattern.exec(result.log),
          () => result.log,
        ),
    };
  }

  run(job) {
    return this.start(job).done;
  }
}

function record(result, event) {
  if (event.mask !== undefined) result.masks.push(event.mask);
  if (event.message === "cancel") result.cancelled = true;
  else if (event.signal ?? event.message)
    result.stopped = result.stops.push(event.signal ?? event.message) > 0;
  if (event.logLost) result.logLost = true;
  if (event.started === "hook") result.hookPid = event.pid;
  else if (event.started) result.ran.push(event.started);
  if (event.command) result.commands.push(event.command);
  if (event.line !== undefined)
    Object.assign(result, { log: `${result.log}${event.line}\n`, raw: `${result.raw}${event.raw}\n` });
  if (!event.ended) return;
  result.statuses[event.ended] = event.status;
  Object.assign(result.variables, event.variables);
  Object.assign(result.outputs, event.outputs);
}

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export async function until(probe, describe = () => "") {
  for (const end = Date.now() + 60_000; Date.now() < end; await sleep(20)) {
    const found = await probe();
    if (found) return found;
  }
  throw new Error(`gave up waiting for ${probe}\n${describe()}`);
}
