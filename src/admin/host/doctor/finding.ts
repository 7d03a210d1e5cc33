import { asFault } from "../../../base/fault";
import type { Digests } from "../../policy/digests";

/** The one of the check `digest` has the digests too. */
export interface Finding extends Partial<Digests> {
  check: string;
  message: string;
  /** Present exactly when something is wrong. */
  fix?: string;
  /** Present for a weakness that the admin may have chosen, and for what could not be tried. */
  advice?: string;
}

/** A finding as it is reported. */
export interface Result extends Finding {
  status: "ok" | "warn" | "fail";
  /** The runner's folder, if the finding is about one. */
  runner?: string;
}

export function failure(check: string, error: unknown, fix: string): Finding {
  const { message, hint } = asFault(error);
  return { check, message, fix: hint ?? fix };
}

/** A command starts with a small letter. What no command can do is a sentence, and so becomes a comment. */
const forShell = (text: string | undefined): string | undefined =>
  text && (/^[a-z#]/.test(text) ? text : `# ${text}`.replace(/[\r\n]/g, " "));

/** Its fix can be pasted into a shell. */
export const resultOf = (
  { check, message, fix, advice, policy, origins }: Finding,
  runner?: string,
): Result => ({
  status: fix ? "fail" : advice ? "warn" : "ok",
  ...{ runner, check, message, policy, origins },
  fix: forShell(fix),
  advice: forShell(advice),
});
