import { MASK } from "./logged-json";

// An entry of the Worker's log is `[time level source] text`. The text is masked, and the rest never is.
// Some entries quote the job's author, line breaks included. So an author can add what looks like an
// entry, and can mask any part of a real entry's text, but cannot remove a real entry.

/** An entry's start, up to its source: `[2027-01-04 10:00:00Z INFO` in `[2027-01-04 10:00:00Z INFO Worker] text`. */
const HEAD = String.raw`\[[^\]\n]+`;

/**
 * A log rolls over at 8 MB, and the next file could hold a forged job message. Only the first file has nothing
 * but HostContext's own lines before the Worker's version. All up to `Message received.` is written before
 * the Worker knows of any mask, and its next line of level INFO is the message.
 */
const START_UP = new RegExp(
  [
    // Only HostContext's lines come before the version, and one more under GITHUB_ACTIONS_RUNNER_TRACE. Other
    // entries of that level can quote the job's author.
    String.raw`^\ufeff?(?:${HEAD} HostContext\] .*\n)*`,
    String.raw`(?:${HEAD} VERB Terminal\] Entering Initialize\n)?`,
    String.raw`${HEAD} Worker\] Version: .*\n`,
    // Any lines, up to the first `Message received.`
    String.raw`(?:(?!${HEAD} Worker\] Message received\.\n).*\n)*`,
    String.raw`${HEAD} Worker\] Message received\.\n`,
    // Any entries but the Worker's own of level INFO. The first of those must be the message.
    String.raw`(?:(?!${HEAD} INFO Worker\] )${HEAD}\] .*\n)*`,
    String.raw`${HEAD} Worker\] Job message:\n ?`,
  ].join(""),
);
const START_UP_LENGTH = 64 * 1024;

/** The text of the job message, and all that was logged after it. */
export function splitLog(log: string): { message: string; later: string } | undefined {
  const text = log.replaceAll("\r\n", "\n");
  const start = START_UP.exec(text.slice(0, START_UP_LENGTH))?.[0].length;
  if (start === undefined) return undefined;
  const next = text.indexOf("\n[", start);
  return next < 0
    ? { message: text.slice(start).trimEnd(), later: "" }
    : { message: text.slice(start, next), later: text.slice(next) };
}

/** Whether the text starts so, or would without its mask: `Add***` may start with `Adding `. */
function mayStartWith(text: string, openings: string[]): boolean {
  const [visible = ""] = text.split(MASK, 1);
  return openings.some(
    (opening) => text.startsWith(opening) || (visible !== text && opening.startsWith(visible)),
  );
}

/** The first line of each entry from this source that may start with one of the openings. */
export function entriesOf(log: string, source: string, openings: string[]): string[] {
  const entries = log.matchAll(new RegExp(String.raw`\n\[[^\]\n]{1,40} ${source}\] ([^\n]*)`, "g"));
  return [...entries].map(([, text = ""]) => text).filter((text) => mayStartWith(text, openings));
}
