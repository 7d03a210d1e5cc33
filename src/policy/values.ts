import { existsSync } from "node:fs";
import { isAbsolute, relative, resolve } from "node:path";
import { causeOf, Fault, type FaultCode } from "../base/fault";
import { readText, type Env } from "../base/files";
import type { Settings } from "./policy";
import type { Value } from "./schema/settings";

// A template can put a token where the name of its file or variable belongs. Only what looks like a name is quoted.
/** `SLACK_URL` or `TOKEN_2`, but not `ghp_a1B2` or `AKIA4X7Q`. */
const PLAIN_VARIABLE = /^[A-Z]+\d?(?:_[A-Z]*\d{0,2})*$/;
/** `slack-url` or `keys/app.pem`, but not `xoxb-1234-aB3d` or a URL. */
const PLAIN_FILE = /^[a-z_./-]+$/;
const NAME_NOT_VALUE = "It takes a name, and not the value itself.";

/** A name that was taken for a file beside the policy, is none, and has no ending such as `.key`. */
function mayBeValue({ folder, copies }: Settings, path: string): boolean {
  const name = relative(folder, path);
  const isName =
    name.startsWith("..") || isAbsolute(name) || PLAIN_FILE.test(name) || /\.[a-z]{2,5}$/.test(name);
  return !isName && !copies?.has(path) && !existsSync(path);
}

/** The text of a file that a setting names, or its copy if the hook has consumed it. */
export function settingFile(settings: Settings, file: string, what: string, code: FaultCode): string {
  const { folder, copies } = settings;
  const path = resolve(folder, file);
  try {
    return copies?.get(path) ?? readText(path, what, code);
  } catch (error) {
    if (causeOf(error).includes(path) && mayBeValue(settings, path))
      throw new Fault(code, `the policy's name for ${what} is that of no file`, NAME_NOT_VALUE);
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
  const { file, env: name = "" } = value;
  if (file) {
    const path = resolve(settings.folder, file);
    if (isAbsolute(file) || PLAIN_FILE.test(file) || settings.copies?.has(path) || existsSync(path))
      return settingFile(settings, file, "the file", "policy").trim();
    throw new Fault("policy", "a file: of the policy names no file", NAME_NOT_VALUE);
  }
  const text = env[name];
  if (!text)
    throw PLAIN_VARIABLE.test(name)
      ? new Fault("policy", `the policy names the variable ${name}, which is not set`)
      : new Fault("policy", "an env: of the policy names no variable that is set", NAME_NOT_VALUE);
  return text;
}

/** The settings of chat that can be kept in a file, a variable or Vault. */
export const chatValues = ({ chat = [] }: Settings): Value[] =>
  chat.flatMap(({ slack, teams, discord, webhook, token }) =>
    [slack, teams, discord, webhook, token].filter((value) => value !== undefined),
  );
