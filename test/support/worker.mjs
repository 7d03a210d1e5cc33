// A stand-in for GitHub's Runner.Worker, started through a link of that name. It reports on standard output,
// one JSON event a line, and takes the Listener's messages on the pipe that its argument IN names.
import { spawn } from "node:child_process";
import { mkdirSync, openSync, readFileSync, writeFileSync, writeSync } from "node:fs";
import { Socket } from "node:net";
import { join } from "node:path";
import { Masker, parseCommand, parseVariables } from "./protocol.mjs";

const job = JSON.parse(readFileSync(process.env.JOB, "utf8"));
const emit = (event) => process.stdout.write(`${JSON.stringify(event)}\n`);
const masker = new Masker();
const state = {
  stopping: false,
  cancelled: false,
  toldToShutDown: false,
  failed: false,
  variables: {},
  paths: [],
  child: undefined,
};

// The real one has its assemblies open, and its log comes after some of them.
for (let count = 0; count < 130; count++) openSync(process.env.JOB, "r");
mkdirSync(join(job.runner, "_diag"), { recursive: true });
const diag = openSync(join(job.runner, "_diag", `Worker_${process.pid}-utc.log`), "a");
const trace = (source, text) => writeSync(diag, `[2027-01-04 09:00:00Z INFO ${source}] ${text}\n`);
if (job.workerLog) writeSync(diag, job.workerLog);
trace("JobRunner", "Job started");

/** The stop is in force only once the SIGINT is sent: a hook that exits sooner loses the race here. */
function shutDown() {
  if (job.deaf) return;
  setTimeout(() => {
    if (state.stopping) return;
    state.stopping = true;
    if (!job.quiet) trace("HostContext", "Runner will be shutdown for UserCancelled");
    if (!state.cancelled) state.child?.kill("SIGINT");
  }, 15);
}

// The Worker reads one message after the job's, and no more.
const MESSAGES = { "0200000000000000": "cancel", "0300000000000000": "shutdown" };
const pipe = job.noPipe ? undefined : new Socket({ fd: Number(process.argv[2]), writable: false }).unref();
pipe?.once("data", async (bytes) => {
  const message = MESSAGES[bytes.subarray(0, 8).toString("hex")];
  if (!message) throw new Error(`the Worker cannot read the message ${bytes.toString("hex")}`);
  state.toldToShutDown = message === "shutdown";
  // With one or two cores, no thread may be free to read the message for seconds.
  if (job.answerAfter) await new Promise((resolve) => setTimeout(resolve, job.answerAfter));
  trace("Worker", "Cancellation/Shutdown message received.");
  emit({ message });
  if (message === "cancel") state.cancelled = true;
  else shutDown();
});

process.on("SIGINT", () => {});

// .NET 10 has no handler for SIGTERM, which so ends the process at once.
if (job.runtime !== 10) {
  process.on("SIGTERM", () => {
    // On top of the message, SIGTERM can end the process before it has uploaded the job's log.
    emit({ signal: "SIGTERM", logLost: state.toldToShutDown });
    shutDown();
  });
}

function scan(line) {
  const command = parseCommand(line);
  if (command?.name === "add-mask") {
    masker.add(command.data);
    return emit({ mask: command.data });
  }
  const text = command ? command.data : line;
  emit({ line: masker.apply(text), raw: text, command: command?.name });
}

function eachLine(stream) {
  let rest = "";
  stream.setEncoding("utf8").on("data", (text) => {
    const lines = (rest + text).split(/\r\n|\r|\n/);
    rest = lines.pop();
    lines.forEach(scan);
  });
  stream.on("end", () => rest && scan(rest));
}

/** .NET ignores that signal, and its children inherit that. Node resets it for its own. */
const IGNORING_SIGPIPE = process.platform === "linux" ? ["/usr/bin/env", "--ignore-signal=PIPE"] : [];

/** A line that the Worker cannot read fails the step. */
function readVariables(path) {
  return parseVariables(readFileSync(path, "utf8"), (complaint) => {
    state.failed = true;
    scan(complaint);
  });
}

let sequence = 0;
async function execute(name, program, words, extra) {
  const files = Object.fromEntries(
    ["ENV", "PATH", "OUTPUT"].map((kind) => [`GITHUB_${kind}`, join(job.folder, `${kind}-${sequence++}`)]),
  );
  for (const path of Object.values(files)) writeFileSync(path, "");
  const [first, ...rest] = [...IGNORING_SIGPIPE, program, ...words];
  const child = spawn(first, rest, {
    cwd: job.workspace,
    env: { ...files, ...job.env, ...extra },
    stdio: ["ignore", "pipe", "pipe"],
  });
  state.child = child;
  emit({ started: name, pid: child.pid });
  [child.stdout, child.stderr].forEach(eachLine);
  // What a step leaves running may hold its output open for five seconds.
  child.on("exit", () =>
    setTimeout(() => [child.stdout, child.stderr].forEach((each) => each.destroy()), 5000).unref(),
  );
  const status = await new Promise((resolve) => child.on("close", (code, signal) => resolve(code ?? signal)));
  state.child = undefined;
  state.failed ||= status !== 0;
  // The files are applied even after a failure.
  const variables = readVariables(files.GITHUB_ENV);
  Object.assign(state.variables, variables);
  const added = readFileSync(files.GITHUB_PATH, "utf8").split("\n").filter(Boolean);
  state.paths = [...new Set([...added.reverse(), ...state.paths])];
  const outputs = Object.entries(readVariables(files.GITHUB_OUTPUT));
  emit({
    ended: name,
    status,
    variables,
    outputs: Object.fromEntries(outputs.filter(([, value]) => masker.apply(value) === value)),
  });
}

const runHook = (name, path) =>
  path.endsWith(".js") ? execute(name, job.node, [path]) : execute(name, "/bin/bash", ["-e", path]);

await runHook("hook", job.env.ACTIONS_RUNNER_HOOK_JOB_STARTED);
for (const step of job.steps) {
  if (state.stopping || ((state.failed || state.cancelled) && !step.always)) continue;
  const PATH = [...state.paths, job.env.PATH].join(":");
  await execute(step.name, "/bin/bash", ["-e", "-c", step.run], { ...step.env, ...state.variables, PATH });
}
if (!state.stopping && job.env.ACTIONS_RUNNER_HOOK_JOB_COMPLETED)
  await runHook("completed", job.env.ACTIONS_RUNNER_HOOK_JOB_COMPLETED);
