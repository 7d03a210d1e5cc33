import { spawnSync } from "node:child_process";
import { causeOf, Fault } from "../base/fault";
import { LIMITS } from "../base/limits";
import { withoutEcho } from "../base/text";
import { textOf } from "../secrets/masks";

/** Runs the command that makes a credential, and gives what it printed. */
export function generate([program = "", ...words]: string[]): Promise<string> {
  const { status, signal, error, stdout } = spawnSync(program, words, {
    stdio: ["inherit", "pipe", "inherit"],
    maxBuffer: LIMITS.fileBytes.max,
  });
  const value = status === 0 && !error ? withoutEcho(textOf(stdout) ?? "") : "";
  if (value.trim()) return Promise.resolve(value);
  const why = error
    ? `could not run (${causeOf(error)})`
    : status === 0
      ? "printed no text"
      : `ended with ${signal ?? `status ${status}`}`;
  throw new Fault("secret", `${program} ${why}, so the stored value is as it was`);
}
