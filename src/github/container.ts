import { isFields } from "../base/json";
import type { Unknown } from "../job";
import type { Message } from "./message";
import { readToken, resolveToken } from "./tokens";

// The flags of `docker create` that take no value.
const SWITCH =
  /^(?:-[diPqt]+|--(?:detach|disable-content-trust|help|init|interactive|no-healthcheck|oom-kill-disable|privileged|publish-all|quiet|read-only|rm|sig-proxy|tty|use-api-socket))$/;

/**
 * The runner puts a container's options on Docker's command line before the image. A word there that is
 * neither a flag nor a flag's value would be taken for the image.
 */
function onlyFlags(options: string): boolean {
  if (/\\"|""/.test(options)) return false;
  let valueNext = false;
  for (const word of (options.match(/(?:[^ \t"]|"[^"]*"|")+/g) ?? []).map((each) =>
    each.replaceAll('"', "").trim(),
  )) {
    if (valueNext) valueNext = false;
    else if (!/^--?[A-Za-z]/.test(word) && word !== "") return false;
    else valueNext = /^(?:--[\w-]+|-[diPqt]*[A-Za-z])$/.test(word) && !SWITCH.test(word);
  }
  return !valueNext;
}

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
  const words = ["ports", "volumes"].flatMap((key) => (entries.has(key) ? entries.get(key) : []));
  const plain = words.every(
    (word) => typeof word === "number" || (typeof word === "string" && !/["\s]/.test(word)),
  );
  if (typeof options !== "string" || !onlyFlags(options) || !plain) {
    return [
      {
        unknown: "its container's options, ports or volumes cannot be resolved, or could name another image",
      },
    ];
  }
  return isFields(entries.get("image")) ? [UNRESOLVED] : imagesOf(entries.get("image"));
}

/** A service's name goes on Docker's command line too, where a second word would be taken for the image. */
const SERVICE_NAME = /^[\w.-]+$/;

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
