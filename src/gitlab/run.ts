import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { closeSync, constants as fileFlags, openSync, rmSync } from "node:fs";
import { Socket } from "node:net";
import { constants } from "node:os";
import { setTimeout } from "node:timers/promises";
import { writeAll, type Env } from "../base/files";
import { SIGNALS } from "../base/interrupts";
import { shellQuote } from "../base/text";
import { attemptFile, type Admission } from "./admission";
import type { Executor } from "./executor";
import { OutputFilter } from "./filter";

/** How long a cancelled script has before it is killed. */
const GRACE = 10_000;
/** How long a process that left its group may hold the output open. */
const DRAIN = 2000;

/** The stages that are the author's script, such as `step_script`. The runner's own stages get no secrets. */
const isOwnStage = (stage: string): boolean => /^(?:build_script|after_script|step_.+)$/.test(stage);

/** For `printf`: each byte but a letter in octal, so that `a'%` becomes `a\047\045`. */
const octalEscaped = (bytes: Buffer): string =>
  bytes
    .toString("latin1")
    .replace(/[^A-Za-z]/g, (char) => `\\${char.charCodeAt(0).toString(8).padStart(3, "0")}`);

/** Secrets travel on standard input, and only through the shell's built-ins, so no command line shows them. */
function preamble({ secrets }: Admission, folder: string): string {
  const lines = secrets.map(({ name, value, file }) => {
    const bytes = Buffer.from(value, "base64");
    if (!file) return `export ${name}='${bytes.toString().replaceAll("'", "'\\''")}'`;
    const path = shellQuote(`${folder}/${name}`);
    const escaped = octalEscaped(bytes);
    return `(umask 077 && mkdir -p ${shellQuote(folder)} && printf '${escaped}' >${path}) || exit 1\nexport ${name}=${path}`;
  });
  return lines.map((line) => `${line}\n`).join("");
}

/**
 * One real pipe for both of the script's streams. That keeps their order, and lets it open /dev/stderr, which
 * the sockets that Node would give it do not.
 */
function openPipe(env: Env): { input: number; output: Socket } {
  const path = attemptFile(env, `output-${process.pid}`);
  execFileSync("mkfifo", ["-m", "600", path]);
  const fd = openSync(path, fileFlags.O_RDONLY | fileFlags.O_NONBLOCK);
  const input = openSync(path, fileFlags.O_WRONLY);
  rmSync(path);
  return { input, output: new Socket({ fd, readable: true, writable: false }) };
}

/** Runs one stage's script, and gives its exit code. */
export async function runStage(
  executor: Executor,
  admission: Admission,
  script: Buffer,
  stage: string,
  env: Env,
): Promise<number> {
  for (const signal of SIGNALS) {
    process.on(signal, () => {
      executor.interrupt(false);
      void setTimeout(GRACE).then(() => executor.interrupt(true));
    });
  }
  const own = isOwnStage(stage);
  const [{ input, output }, filter] = [openPipe(env), new OutputFilter(admission.masks)];
  const child = executor.shell(own, input);
  closeSync(input);
  output.on("data", (chunk: Buffer) => writeAll(1, filter.write(chunk)));
  // A script may exit before it has read all of itself.
  child.stdin
    ?.on("error", () => undefined)
    .end(Buffer.concat([Buffer.from(own ? preamble(admission, executor.secretsFolder) : ""), script]));
  const closed = new Promise((resolve) => output.on("close", resolve));
  const [code, signal] = (await once(child, "exit")) as [number | null, NodeJS.Signals];
  executor.sweep();
  await Promise.race([closed, setTimeout(DRAIN)]);
  writeAll(1, filter.end());
  return code ?? 128 + constants.signals[signal];
}
