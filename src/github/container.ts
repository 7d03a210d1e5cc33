import { isFields } from "../base/json";
import type { Unknown } from "../job";
import type { Message } from "./message";
import { readToken, resolveToken } from "./tokens";

// The runner puts a container's options, ports and volumes, and a service's name, on Docker's command line before
// the image. Docker takes the first word that is neither a flag nor a flag's value for the image. So a job with
// `image: node` and `options: --rm evil/image` would run `evil/image`. The rules here look for such a word.

/** `\"` or `""`, as in `--label "a\" b"`. Either can change where a quoted word ends, so neither is accepted. */
const ESCAPED_QUOTE = /\\"|""/;
/** A word ends at a space or a tab outside double quotes: `--health-cmd "pg_isready -q"` is two words. */
const WORD = /(?:[^ \t"]|"[^"]*"|")+/g;
/** One or two dashes and a letter, as in `-e` and `--cpus=2`. A bare `--`, which ends the flags, is not one. */
const FLAG = /^--?[A-Za-z]/;
/** A long flag with no value attached: `--cpus`, but not `--cpus=2`. */
const BARE_LONG_FLAG = /^--[\w-]+$/;
/** A short flag with no value attached, alone or after switches: `-e` and `-ite`, but not `-eA=1`. */
const BARE_SHORT_FLAG = /^-[diPqt]*[A-Za-z]$/;
/** A switch is a flag of `docker create` that takes no value. Short ones can be joined, as in `-it`. */
const SHORT_SWITCHES = /^-[diPqt]+$/;
const LONG_SWITCH =
  /^--(?:detach|disable-content-trust|help|init|interactive|no-healthcheck|oom-kill-disable|privileged|publish-all|quiet|read-only|rm|sig-proxy|tty|use-api-socket)$/;
/** Could make two words of a port or a volume, as in `80 evil/image`, or undo the quote that the runner puts after it. */
const QUOTING_OR_SPACE = /["\\\s]/;
/** A service's name must be one plain word: `redis-7`, but not `db evil/image`. */
const SERVICE_NAME = /^[\w.-]+$/;

const wordsOf = (options: string): string[] =>
  (options.match(WORD) ?? []).map((word) => word.replaceAll('"', "").trim());

/** As in `--label "a`. The runner's next quote would close it, and turn the words of an `env` value into arguments. */
const leavesQuoteOpen = (options: string): boolean => options.split('"').length % 2 === 0;

const isSwitch = (flag: string): boolean => SHORT_SWITCHES.test(flag) || LONG_SWITCH.test(flag);

/** True of `--cpus` and `-e`. False of `--cpus=2`, which has its value, and of `--rm`, which needs none. */
const takesNextWord = (flag: string): boolean =>
  (BARE_LONG_FLAG.test(flag) || BARE_SHORT_FLAG.test(flag)) && !isSwitch(flag);

/** Whether each word is a flag or a flag's value, as in `--cpus 2 --rm`. */
function onlyFlags(options: string): boolean {
  if (ESCAPED_QUOTE.test(options) || leavesQuoteOpen(options)) return false;
  let valueNext = false;
  for (const word of wordsOf(options)) {
    if (valueNext) valueNext = false;
    else if (!FLAG.test(word) && word !== "") return false;
    else valueNext = takesNextWord(word);
  }
  // A last flag that lacks its value, as in `--rm --label`, would take the runner's next word for it.
  return !valueNext;
}

const isOneWord = (value: unknown): boolean =>
  typeof value === "number" || (typeof value === "string" && !QUOTING_OR_SPACE.test(value));

const UNRESOLVED: Unknown = {
  unknown:
    "it comes from an expression that cannot be resolved before the job starts, or whose value is masked",
};

/** The image of a resolved `container:` or service. An empty one starts nothing. */
export function imagesOf(container: unknown): (string | Unknown)[] {
  if (container === null || container === "") return [];
  if (typeof container === "string") return [container.replace(/^docker:\/\//, "")];
  if (!isFields(container)) return [UNRESOLVED];
  const entries = new Map(Object.entries(container).map(([key, value]) => [key.toLowerCase(), value]));
  const options = entries.has("options") ? entries.get("options") : "";
  const portsAndVolumes = ["ports", "volumes"].flatMap((key) => (entries.has(key) ? entries.get(key) : []));
  if (typeof options !== "string" || !onlyFlags(options) || !portsAndVolumes.every(isOneWord)) {
    return [
      {
        unknown: "its container's options, ports or volumes cannot be resolved, or could name another image",
      },
    ];
  }
  return isFields(entries.get("image")) ? [UNRESOLVED] : imagesOf(entries.get("image"));
}

/** The image of the job's own container. There is none for a job that runs on the host. */
export function containerImages(message: Message): (string | Unknown)[] {
  const container = message.read("jobContainer");
  return "unknown" in container ? [container] : imagesOf(resolveToken(readToken(container.value), message));
}

function serviceImages(message: Message): (string | Unknown)[] {
  const reading = message.read("jobServiceContainers");
  if ("unknown" in reading) return [reading];
  const services = resolveToken(readToken(reading.value), message);
  if (!isFields(services)) return imagesOf(services);
  return Object.entries(services).flatMap(([name, service]) =>
    SERVICE_NAME.test(name) ? imagesOf(service) : UNRESOLVED,
  );
}

export const jobImages = (message: Message): (string | Unknown)[] => [
  ...containerImages(message),
  ...serviceImages(message),
];
