import { resolve } from "node:path";
import { Fault } from "../fault";
import { readText, type Env } from "../files";
import type { Settings } from "./policy";
import type { Value } from "./schema/settings";

/** The text of a setting that is written in the policy, or kept in a file or a variable. */
export function localValue(value: Value, folder: string, env: Env): string {
  if (typeof value === "string") return value;
  if (value.file) return readText(resolve(folder, value.file), "the file", "policy").trim();
  const text = env[value.env ?? ""];
  if (!text) throw new Fault("policy", `the policy names the variable ${value.env}, which is not set`);
  return text;
}

/** The settings of chat that can be kept in a file, a variable or Vault. */
export const chatValues = ({ chat = [] }: Settings): Value[] =>
  chat.flatMap(({ slack, teams, discord, webhook, token }) =>
    [slack, teams, discord, webhook, token].filter((value) => value !== undefined),
  );
