import type { Fields } from "../base/json";
import { scriptHash } from "../checks/script-hash";
import type { Plan, Unknown } from "../job";
import { doubtAboutInputs, imagesOf, jobImages } from "./container";
import type { Message, Reading } from "./message";
import { readSteps, type Step } from "./steps";
import { readToken, showToken, type Token } from "./tokens";

// What differs between runs of one job, or only labels a step. Any other key counts, a future one too.
const NOT_EXECUTED = ["id", "name", "displayName", "displayNameToken"];
const JOB_PARTS = [
  "environmentVariables",
  "defaults",
  "jobContainer",
  "jobServiceContainers",
  "jobOutputs",
  "snapshot",
];

/** All that the hash covers besides the steps. */
interface Setting {
  parts: [key: string, reading: Reading][];
  matrix: Reading;
}

const valueOf = (reading: Reading): unknown => ("value" in reading ? reading.value : undefined);
const isEmpty = (value: unknown): boolean => value === null || (Array.isArray(value) && value.length === 0);

function describeStep(step: Fields): Fields {
  const parts = Object.entries(step).filter(([key, value]) => !NOT_EXECUTED.includes(key) && value !== null);
  return Object.fromEntries(
    parts.map(([key, value]) => [key, key === "reference" ? value : readToken(value)]),
  );
}

function hashOf({ parts, matrix }: Setting, steps: Step[]): string | Unknown {
  const all = [...steps.map(({ content }) => content), ...parts.map(([, reading]) => reading), matrix];
  const hidden = all.find((each): each is Unknown => "unknown" in each);
  if (hidden) return { unknown: hidden.unknown };
  const present = parts.filter(([, reading]) => !isEmpty(valueOf(reading)));
  return scriptHash("github", {
    ...Object.fromEntries(present.map(([key, reading]) => [key, readToken(valueOf(reading))])),
    steps: steps.flatMap(({ content }) => ("fields" in content ? [describeStep(content.fields)] : [])),
    matrix: valueOf(matrix),
  });
}

/** The logged lines that tell a person nothing. */
const NOISE = [
  // A lone bracket: `},`
  /^[[\]{}],?$/,
  // A token's kind, or its place in the file: `"line": 12,`
  /^"(?:type|file|line|col)": \d+,?$/,
  // A key that only opens a block: `"inputs": {`
  /^"\w+": [[{]$/,
];
const isNoise = (line: string): boolean => NOISE.some((pattern) => pattern.test(line));

function showStep({ action, content }: Step): Fields {
  if ("unknown" in content) {
    const lines = content.logged.split("\n").map((line) => line.trim());
    return { uses: action, HIDDEN: content.unknown, logged: lines.filter((line) => !isNoise(line)) };
  }
  const parts = Object.entries(describeStep(content.fields)).filter(
    ([key]) => key !== "type" && key !== "reference" && key !== "contextName",
  );
  return {
    uses: action,
    ...Object.fromEntries(parts.map(([key, token]) => [key, showToken(token as Token)])),
  };
}

/** All that the hash covers, much as the workflow file has it. */
function showJob({ parts, matrix }: Setting, steps: Step[], missing: Unknown | undefined): Fields {
  const show = (reading: Reading, convert = (value: unknown): unknown => value): unknown =>
    "unknown" in reading ? { HIDDEN: reading.unknown } : (convert(reading.value) ?? undefined);
  const asWritten = (value: unknown): unknown => showToken(readToken(value));
  return {
    HIDDEN: missing?.unknown,
    ...Object.fromEntries(parts.map(([key, reading]) => [key, show(reading, asWritten)])),
    matrix: show(matrix),
    steps: steps.map(showStep),
  };
}

export function planOf(message: Message): Plan {
  const { steps, missing } = readSteps(message);
  const setting: Setting = {
    parts: JOB_PARTS.map((key) => [key, message.read(key)]),
    matrix: message.readContext("matrix"),
  };
  const uses = steps.map(({ action, isContainer, inputs }) => ({
    action: (isContainer && typeof action === "string" && doubtAboutInputs(inputs, message)) || action,
    isContainer,
  }));
  const stepImages = uses.flatMap(({ action = "", isContainer }) =>
    !isContainer ? [] : typeof action === "string" ? imagesOf(action) : action,
  );
  return {
    images: [...jobImages(message), ...(missing ? [missing] : stepImages)],
    actions: missing ? [missing] : uses.flatMap(({ action }) => action ?? []),
    script: missing ?? hashOf(setting, steps),
    lockfile: message.part("dependencies") ? true : undefined,
    show: () => showJob(setting, steps, missing),
  };
}
