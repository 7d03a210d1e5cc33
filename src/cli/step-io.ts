import { Option, type Command } from "commander";
import { readFileSync } from "node:fs";
import { Fault } from "../base/fault";
import { readBytes, writeAll, type Env } from "../base/files";
import { enforce, LIMITS } from "../base/limits";
import { withoutEcho } from "../base/text";
import { formatMasks } from "../github/commands";
import { CommandFile, formatVariables } from "../github/env-file";
import { planMasks, textOf } from "../secrets/masks";
import { nameMistake } from "../secrets/names";
import { note } from "./context";

export interface Source {
  file?: string;
  fromEnv?: string;
}

export interface Target {
  env?: string;
  output?: string;
}

/** `db-password` or `_token`, but not `1st` or `a=b`. */
const OUTPUT_NAME = /^[A-Za-z_][\w-]*$/;

export function sourceFlags(command: Command): Command {
  return command
    .addOption(new Option("--file <path>", "read this file, and not standard input").conflicts("fromEnv"))
    .option("--from-env <name>", "read this variable, and not standard input")
    .allowExcessArguments()
    .allowUnknownOption()
    .hook("preAction", ({ args }) => {
      // The parser's own error would quote the argument.
      if (args.length > 0)
        throw new Fault(
          "usage",
          "an argument is not one of this command's options. A value cannot be one, since other processes and the log would show it",
          "Use standard input, --file or --from-env.",
        );
    });
}

export function targetFlags(command: Command): Command {
  return command
    .option("--env <name>", "export the result as this variable")
    .option("--output <name>", "export the result as this step output");
}

export function readValue({ file, fromEnv }: Source, env: Env): Buffer {
  if (!file && !fromEnv && process.stdin.isTTY)
    throw new Fault("usage", "there is no value", "Use standard input, --file or --from-env.");
  const value = file
    ? readBytes(file, "the file", "usage", LIMITS.answerBytes)
    : fromEnv
      ? Buffer.from(env[fromEnv] ?? "")
      : readFileSync(0);
  enforce(LIMITS.answerBytes, value.length, "the value");
  if (value.length === 0)
    throw new Fault(
      "usage",
      `${file ?? (fromEnv ? "the variable that --from-env names" : "standard input")} is empty`,
    );
  return value;
}

export function writeMasks(value: Buffer, fd: 1 | 2): void {
  const { masks, warnings } = planMasks([{ name: "The value", value }], true);
  writeAll(fd, formatMasks(masks));
  note(...warnings.map((warning) => `warning: ${warning}`));
}

/**
 * Checks the target now, and returns what sends a result there. Masks go to standard error when standard output
 * carries the result, and only under Actions: anywhere else they would print the secret.
 */
export function openTarget(
  { env: variable, output }: Target,
  env: Env,
): (result: Buffer, secret: Buffer) => void {
  const mistake =
    variable === undefined
      ? undefined
      : variable.includes("*")
        ? "is not a variable's name"
        : nameMistake(variable);
  if (mistake) throw new Fault("usage", `${variable} ${mistake}`);
  if (output !== undefined && !OUTPUT_NAME.test(output))
    throw new Fault("usage", `${output} is not an output's name`);
  const files = Object.entries({ GITHUB_ENV: variable, GITHUB_OUTPUT: output }).flatMap(([file, name]) =>
    name ? [[new CommandFile(env, file), name] as const] : [],
  );
  return (result, secret) => {
    if (files.length === 0) {
      if (env.GITHUB_ACTIONS === "true") writeMasks(secret, 2);
      return writeAll(1, result);
    }
    const text = textOf(result);
    if (text === undefined)
      throw new Fault(
        "secret",
        "the value is not text, so it cannot be exported",
        "Redirect standard output to a file.",
      );
    if (variable) enforce(LIMITS.variableBytes, result.length, variable);
    writeMasks(secret, 1);
    for (const [file, name] of files) file.append(formatVariables([[name, withoutEcho(text)]]));
  };
}
