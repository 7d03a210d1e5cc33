import { resolve } from "node:path";
import { Fault, type FaultCode } from "../base/fault";
import { readText, type Env } from "../base/files";
import type { Settings } from "./policy";
import type { Value } from "./schema/settings";

/** The text of a file that a setting names, or its copy if the hook has consumed it. */
export function settingFile(
  { folder, copies }: Settings,
  file: string,
  what: string,
  code: FaultCode,
): string {
  const path = resolve(folder, file);
  try {
    return copies?.get(path) ?? readText(path, what, code);
  } catch (error) {
    if (!copies || !(error instanceof Fault) || !error.message.endsWith("permission denied")) throw error;
    throw new Fault(
      code,
      error.message,
      "A single-use runner has only the files that the policy named when it started. Restart it.",
    );
  }
}

/** The text of a setting that is written in the policy, or kept in a file or a variable. */
export function localValue(value: Value, settings: Settings, env: Env): string {
  if (typeof value === "string") return value;
  if (value.file) return settingFile(settings, value.file, "the file", "policy").trim();
  const text = env[value.env ?? ""];
  if (!text) throw new Fault("policy", `the policy names the variable ${value.env}, which is not set`);
  return text;
}

/** The settings of chat that can be kept in a file, a variable or Vault. */
export const chatValues = ({ chat = [] }: Settings): Value[] =>
  chat.flatMap(({ slack, teams, discord, webhook, token }) =>
    [slack, teams, discord, webhook, token].filter((value) => value !== undefined),
  );
