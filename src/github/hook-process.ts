import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { delimiter, dirname, extname, isAbsolute, join } from "node:path";
import type { Readable } from "node:stream";
import { setTimeout } from "node:timers/promises";
import type { Deadline } from "../base/deadline";
import { writeAll, type Env } from "../base/files";
import { SIGNALS } from "../base/interrupts";
import { windowsPowerShell, workerToStop } from "./worker";
import { SHUTTING_DOWN, WorkerLog } from "./worker-log";

export interface Objection {
  what: string;
  /** Whether the hook did more than fail, so that not even an `always()` step would have run. */
  stops: boolean;
}

/** The Worker logs a shutdown a few milliseconds after it gets a SIGTERM. */
const WORKER_LAG = 100;

/**
 * A gate stops a job by a signal to its parent, which was the Worker. SIGKILL cannot be caught, so the hook gets a
 * parent that is there to be killed. Node handles some signals itself, and adding and removing a listener undoes that.
 *
 * The Worker waits five seconds for what a hook leaves running, and so does this. Those processes, or the relays of
 * their output, inherit descriptor 19, which closes with the last of them. Descriptor 3 takes the hook's process id, and then its status.
 */
const PARENT = `
const { readFileSync, writeSync } = require("node:fs");
const none = () => {};
for (const name of ["SIGINT", "SIGTERM", "SIGUSR1", "SIGXFSZ"]) process.on(name, none).off(name, none);
const { command: [program, ...words], env, cwd } = JSON.parse(readFileSync(0, "utf8"));
const stdio = ["ignore", 1, 2, ...Array(16).fill("ignore"), "pipe"];
const hook = require("node:child_process").spawn(program, words, { env, cwd, stdio });
writeSync(3, hook.pid + " ");
hook.stdio[19].resume();
hook.on("error", (error) => process.exit(void writeSync(3, error.code)));
hook.on("exit", (status, signal) => {
  writeSync(3, String(status ?? signal));
  setTimeout(process.exit, 5000).unref();
});`;

/** A relative entry of PATH would be in the job's workspace. */
function onPath(name: string): string | undefined {
  const file = process.platform === "win32" ? `${name}.exe` : name;
  const folders = (process.env.PATH ?? "").split(delimiter).filter((folder) => isAbsolute(folder));
  return folders.map((folder) => join(folder, file)).find((path) => existsSync(path));
}

/** As the runner starts a hook, and as job-started.sh does. With `-File`, PowerShell would pass a script whose last command failed. */
function commandFor(path: string): string[] {
  switch (extname(path).toLowerCase()) {
    case ".js":
      return [process.execPath, path];
    case ".ps1": {
      const builtIn = process.platform === "win32" ? windowsPowerShell() : "/usr/bin/pwsh";
      return [onPath("pwsh") ?? builtIn, "-command", `. '${path}'`];
    }
    default:
      return [onPath("bash") ?? "/bin/bash", "-e", path];
  }
}

/**
 * The Worker knows a hook's processes by its two streams, and Python, for one, closes every other descriptor for its
 * children. So each stream goes through a `cat`, which lives as long as any process has it, and is no child of the hook's to end or wait for. Node's own pipes are
 * sockets, to which a script could not write by the name /dev/stderr.
 */
function withRelays(command: string[]): string[] {
  if (process.platform === "win32") return command;
  const script = 'exec "$@" 2> >("$0" <&0 >&2 &) > >("$0" <&0 2>/dev/null &)';
  return [onPath("bash") ?? "/bin/bash", "--norc", "-c", script, onPath("cat") ?? "/bin/cat", ...command];
}

/** Gives a function that says whether the Worker has since been ended, or made to shut down. */
function watchWorker(): () => Promise<boolean> {
  const worker = workerToStop();
  const loggedShutdown = WorkerLog.of(worker)?.watch(SHUTTING_DOWN);
  return async () => {
    await setTimeout(WORKER_LAG);
    return workerToStop() !== worker || loggedShutdown?.() === true;
  };
}

/** Runs a kept hook, and gives nothing if it passes the job. A signal to this process ends the wait, and the job. */
export async function runHook(
  path: string,
  env: Env,
  cwd: string,
  deadline?: Deadline,
): Promise<Objection | undefined> {
  if (!isAbsolute(path) || !existsSync(path))
    return { what: "failed: that is not the absolute path of a file", stops: false };
  const workerStopped = watchWorker();
  const parent = spawn(process.execPath, ["-e", PARENT], {
    cwd: dirname(process.execPath),
    env: Object.fromEntries(Object.entries(env).filter(([name]) => !/^NODE_/i.test(name))),
    stdio: ["pipe", "inherit", "inherit", "pipe"],
  });
  parent.stdin
    ?.on("error", () => undefined)
    .end(JSON.stringify({ command: withRelays(commandFor(path)), env, cwd }));
  let report = "";
  (parent.stdio[3] as Readable).on("data", (bytes: Buffer) => (report += bytes.toString()));

  const ended = new Promise<string | undefined>((resolve, reject) => {
    parent.on("error", reject);
    parent.on("close", (status) => resolve(status === 0 ? undefined : "ended its parent, to stop the job"));
    for (const name of SIGNALS)
      process.once(name, () => resolve(`was at work when the guard received ${name}`));
  });
  try {
    const stop = await (deadline?.race(ended) ?? ended);
    if (stop) return { what: stop, stops: true };
  } finally {
    // The Worker too sends SIGINT to a hook that is still running.
    const [, running] = /^(\d+) $/.exec(report) ?? [];
    if (running) interrupt(Number(running));
    // The hook's last line can lack its end, and the runner finds a command only at the start of a line.
    writeAll(1, "\n");
  }
  if (await workerStopped()) return { what: "stopped the runner's Worker", stops: true };
  const [, status] = report.split(" ");
  return status === "0" ? undefined : { what: `failed, with status ${status}`, stops: false };
}

function interrupt(pid: number): void {
  try {
    process.kill(pid, "SIGINT");
  } catch {
    // It has just ended.
  }
}
