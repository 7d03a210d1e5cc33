import { once } from "node:events";
import { constants } from "node:os";
import type { Readable } from "node:stream";
import { setTimeout } from "node:timers/promises";
import { writeAll } from "../files";
import { SIGNALS } from "../interrupts";
import { shellQuote } from "../text";
import type { Admission } from "./admission";
import type { Executor } from "./executor";
import { OutputFilter } from "./filter";

/** How long a cancelled script has before it is killed. */
const GRACE = 10_000;
/** How long a process that left its group may hold the output open. */
const DRAIN = 2000;

/** The stages that are the author's script. The runner's own stages get no secrets. */
const isOwnStage = (stage: string): boolean => /^(?:build_script|after_script|step_.+)$/.test(stage);

/** Secrets travel on standard input, and only through the shell's built-ins, so no command line shows them. */
function preamble({ secrets }: Admission, folder: string): string {
  const lines = secrets.map(({ name, value, file }) => {
    const bytes = Buffer.from(value, "base64");
    if (!file) return `export ${name}='${bytes.toString().replaceAll("'", "'\\''")}'`;
    const path = shellQuote(`${folder}/${name}`);
    const escaped = bytes
      .toString("latin1")
      .replace(/[^A-Za-z]/g, (char) => `\\${char.charCodeAt(0).toString(8).padStart(3, "0")}`);
    return `(umask 077 && mkdir -p ${shellQuote(folder)} && printf '${escaped}' >${path}) || exit 1\nexport ${name}=${path}`;
  });
  return lines.map((line) => `${line}\n`).join("");
}

function relay(stream: Readable, fd: number, masks: string[]): () => void {
  const filter = new OutputFilter(masks);
  stream.on("data", (chunk: Buffer) => writeAll(fd, filter.write(chunk)));
  return () => writeAll(fd, filter.end());
}

/** Runs one stage's script, and gives its exit code. */
export async function runStage(
  executor: Executor,
  admission: Admission,
  script: Buffer,
  stage: string,
): Promise<number> {
  for (const signal of SIGNALS) {
    process.on(signal, () => {
      executor.interrupt(false);
      void setTimeout(GRACE).then(() => executor.interrupt(true));
    });
  }
  const own = isOwnStage(stage);
  const child = executor.shell(own);
  const flushes = [relay(child.stdout, 1, admission.masks), relay(child.stderr, 2, admission.masks)];
  // A script may exit before it has read all of itself.
  child.stdin
    .on("error", () => undefined)
    .end(Buffer.concat([Buffer.from(own ? preamble(admission, executor.secretsFolder) : ""), script]));
  const closed = new Promise((resolve) => child.on("close", resolve));
  const [code, signal] = (await once(child, "exit")) as [number | null, NodeJS.Signals];
  executor.sweep();
  await Promise.race([closed, setTimeout(DRAIN)]);
  for (const flush of flushes) flush();
  return code ?? 128 + constants.signals[signal];
}
