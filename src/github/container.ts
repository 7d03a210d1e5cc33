import { isFields } from "../base/json";
import { shorten } from "../base/text";
import type { Unknown } from "../job";
import { onlyFlags } from "./docker-options";
import type { Message } from "./message";
import { readToken, resolveToken } from "./tokens";

// The runner builds Docker's command line as one text, and escapes little of it. Whatever stands before the image
// there could add a word that Docker takes for the image.

/** Could make two words of a port or a volume, as in `80 evil/image`, or undo the quote that the runner puts after it. */
const QUOTING_OR_SPACE = /["\\\s\0]/;
/** The runner writes `--entrypoint "TEXT"`. A quote would end that early, and a last backslash would leave it open. */
const BREAKS_QUOTES = /"|\\$/;
/** A service's name must be one plain word: `redis-7`, but not `db evil/image`. */
const SERVICE_NAME = /^[\w.-]+$/;

/** After an empty port, `-p` would take the next word. */
const isOneWord = (value: unknown): boolean =>
  typeof value === "number" || (typeof value === "string" && value !== "" && !QUOTING_OR_SPACE.test(value));

const areWords = (value: unknown): boolean => [value].flat().every(isOneWord);

export const staysInQuotes = (value: unknown): boolean =>
  typeof value === "string"
    ? !BREAKS_QUOTES.test(value)
    : value === null || ["number", "boolean"].includes(typeof value);

/** Each key that runner 2.336 knows, and whether its value leaves the image alone. One that is unresolved is `undefined`. */
const HARMLESS = new Map<string, (value: unknown) => boolean>([
  ["image", () => true],
  ["options", (value) => typeof value === "string" && onlyFlags(value)],
  ["ports", areWords],
  ["volumes", areWords],
  ["entrypoint", staysInQuotes],
  // This comes after the image.
  ["command", () => true],
  // The runner escapes these.
  ["env", () => true],
  // The user's name goes to `docker login` alone, which starts nothing. So it may come from a secret.
  [
    "credentials",
    (value) =>
      !isFields(value) || typeof value.username !== "string" || !QUOTING_OR_SPACE.test(value.username),
  ],
]);

export const mayNameAnother = (part: string): Unknown => ({
  unknown: `${part} cannot be resolved, or could name another image`,
});

const UNRESOLVED: Unknown = {
  unknown:
    "it comes from an expression that cannot be resolved before the job starts, or whose value is masked",
};

/** The image of a resolved `container:` or service. An empty one starts nothing. */
export function imagesOf(container: unknown): (string | Unknown)[] {
  if (container === null || container === "") return [];
  if (typeof container === "string") return [container.replace(/^docker:\/\//, "")];
  if (!isFields(container)) return [UNRESOLVED];
  for (const [key, value] of Object.entries(container)) {
    const isHarmless = HARMLESS.get(key);
    if (!isHarmless)
      return [
        { unknown: `its container has the key "${shorten(key, 40)}", which this jobguard does not know` },
      ];
    if (!isHarmless(value)) return [mayNameAnother(`its container's ${key}`)];
  }
  return isFields(container.image) ? [UNRESOLVED] : imagesOf(container.image);
}

/** A `docker://` step's `with: entrypoint` stands before the image as a service's does. `inputs` is as it was logged. */
export function doubtAboutInputs(inputs: unknown, message: Message): Unknown | undefined {
  const given = inputs === undefined ? undefined : resolveToken(readToken(inputs), message);
  const isHarmless = ([key, value]: [string, unknown]): boolean =>
    key.toUpperCase() !== "ENTRYPOINT" || staysInQuotes(value);
  return given === null || (isFields(given) && Object.entries(given).every(isHarmless))
    ? undefined
    : mayNameAnother("the entrypoint of a docker:// step");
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
