import type { Unknown } from "../job";
import { MASK } from "./logged-json";

// A mask does not say what it hid, so its cause is guessed from the text around it. The guess only words the advice.
// The job log is masked by the same patterns, so the words below are written not to match them.

const MOVE_IT = "Move that text into a file of the repository";

/** What a masked line looks like, and the pattern of GitHub's that leaves it so. */
const PATTERNS: [RegExp, string][] = [
  // curl -H "Authorization: Bearer $TOKEN"
  [/authorization: ?\*\*\*/i, "'Bearer' and the word after it"],
  // mysql --password="$PASSWORD", or Server=db;Pwd=x
  [/(?:--|;)\*\*\*/, "'password=' or 'pwd=' and what follows"],
  // export PASSWORD=$X, or -e PWD=/x. A secret in that place would be a variable's whole name.
  [/(?:export|-e|--env) \*\*\*/, "'password=' or 'pwd=' and what follows"],
  // A secret is masked whole. Only these patterns take the backslash of a \" and leave its quote.
  [/\*\*\*"(?!,?$|: )/, "'Bearer', 'password=' or '-password' and what follows"],
  // https://host/blob?x-ghcr-signature=abc&next=1
  [/\*\*\*&/, "all from 'x-ghcr-signature' to the next '&'"],
  // postgres://user:password@db:5432/app
  [/[ "=]\*\*\*[\w.-]+[:/]/, "a URL up to the '@' after its password"],
];

/** `"steps": ***`: the brackets of the message itself are masked. */
const MASKED_BRACKET = /^(?: *"[^"]*": )? *\*\*\*,?$/;

/** Says that a mask touches `place`, whose logged text this is, and what would help. */
export function maskedIn(place: string, text = ""): Unknown {
  const line = text.split("\n").find((each) => each.includes(MASK)) ?? "";
  const pattern = PATTERNS.find(([leaves]) => leaves.test(line))?.[1];
  if (pattern) return { unknown: `in ${place}, GitHub seems to mask ${pattern}. ${MOVE_IT}` };
  const bySecret = `one of the job's secrets masks ${place} in the job message`;
  return {
    unknown: MASKED_BRACKET.test(line)
      ? `${bySecret}. Each line of a secret is masked by itself, so store JSON on one line`
      : `${bySecret}, or GitHub does, as after 'Bearer' or 'password=', or the text has three stars of its own. ${MOVE_IT}, or change that secret`,
  };
}
