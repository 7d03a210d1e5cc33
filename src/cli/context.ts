import type { Command } from "commander";
import { Fault } from "../base/fault";
import { writeAll, type Env } from "../base/files";
import { inertJson } from "../base/text";
import { DEFAULT_POLICY } from "../policy/load";
import { present } from "./terminal";

export interface Context {
  env: Env;
  /** The `hook` folder that this command runs from. */
  hookFolder: string;
  /** 0 fine, 1 refused or findings, 2 could not run. */
  status: number;
}

export type Register = (program: Command, context: Context) => void;

export const say = (...texts: string[]): void => writeAll(1, present(texts, 1));
export const note = (...texts: string[]): void => writeAll(2, present(texts, 2));
export const sayJson = (value: unknown): void =>
  writeAll(1, `${inertJson(JSON.stringify(value, undefined, 2))}\n`);

export const noteFault = ({ message, hint }: Fault): void =>
  note(`jobguard: ${message}.`, ...(hint ? [hint] : []));

export const POLICY_FLAG = [
  "--policy <file>",
  `the policy (default: JOBGUARD_POLICY, else ${DEFAULT_POLICY})`,
] as const;
export const JSON_FLAG = ["--json", "report as JSON"] as const;

export const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];

export const INCLUDE_FLAG = [
  "--include <file>",
  "a file that stands in for the next document included from Vault",
  collect,
] as const;

export const LINE_FLAG = ["--line <number>", "the line of the audit log (default: the last)"] as const;
