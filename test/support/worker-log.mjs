// How the Worker logs a job: its serialiser, and the entries around the message. It shares no code with src/.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { finderFor, GITHUB_MASKS, hide, quote } from "./worker-masker.mjs";

const MESSAGE_KEYS =
  `environmentVariables defaults fileTable mask steps variables dependencies messageType plan timeline
  jobId jobDisplayName jobName jobContainer jobServiceContainers jobOutputs requestId lockedUntil resources
  contextData workspace actionsEnvironment snapshot billingOwnerId`.split(/\s+/);
const STEP_KEYS =
  `type reference controlType stepIds displayNameToken contextName background environment inputs
  condition continueOnError timeoutInMinutes id name`.split(/\s+/);
const TOKEN_KEYS = ["type", "file", "line", "col"];

/** The Worker holds every number of a context as a double. */
class Double {
  constructor(number) {
    this.text = Number.isInteger(number) ? `${number}.0` : String(number);
  }
}

const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
const mapValues = (object, convert) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, convert(value, key)]));

/** In the Worker's order, and without what is null or an empty list. Keys that it does not know come last. */
function arranged(object, keys) {
  if (!isObject(object)) return object;
  const isSent = ([, value]) => (value ?? null) !== null && !(Array.isArray(value) && value.length === 0);
  const rank = ([key]) => (keys.includes(key) ? keys.indexOf(key) : keys.length);
  return Object.fromEntries(
    Object.entries(object)
      .filter(isSent)
      .sort((a, b) => rank(a) - rank(b)),
  );
}

/** A text with no place in a file stands bare. */
function token(value) {
  if (Array.isArray(value)) return value.map(token);
  if (!isObject(value)) return value;
  if (value.type === 0 && !value.file && !value.line) return value.lit ?? "";
  const pair = (each) =>
    isObject(each) ? { key: token(each.Key ?? each.key), value: token(each.Value ?? each.value) } : each;
  return mapValues(arranged(value, TOKEN_KEYS), (item, key) =>
    key === "map" && Array.isArray(item) ? item.map(pair) : token(item),
  );
}

function context(value) {
  if (typeof value === "number") return new Double(value);
  if (Array.isArray(value)) return value.map(context);
  if (!isObject(value)) return value;
  const kept = "t" in value ? arranged(value, ["t"]) : value;
  return mapValues(kept, (item, key) => (key === "t" ? item : context(item)));
}

function indented(value, depth) {
  if (value instanceof Double) return value.text;
  if (typeof value === "string") return quote(value);
  if (typeof value !== "object" || value === null) return JSON.stringify(value ?? null);
  const [open, close] = Array.isArray(value) ? "[]" : "{}";
  const lines = Object.entries(value).map(
    ([key, item]) =>
      `\n${"  ".repeat(depth + 1)}${open === "{" ? `${quote(key)}: ` : ""}${indented(item, depth + 1)}`,
  );
  return lines.length > 0 ? `${open}${lines.join(",")}\n${"  ".repeat(depth)}${close}` : open + close;
}

const step = (each) =>
  isObject(each)
    ? mapValues(arranged(each, STEP_KEYS), (value, key) => (key === "reference" ? value : token(value)))
    : each;

/** A message, as GitHub sends it, in the text that the Worker then masks. */
export function serialise(message) {
  const part = (value, key) => {
    if (key === "steps" && Array.isArray(value)) return value.map(step);
    if (key === "contextData") return context(value);
    return /^(?:environmentVariables|defaults|job[A-Z]\w+|actionsEnvironment|snapshot)$/.test(key)
      ? token(value)
      : value;
  };
  return indented(mapValues(arranged(message, MESSAGE_KEYS), part), 0);
}

const fixtureLog = (name) =>
  readFileSync(new URL(`../fixtures/worker-logs/${name}`, import.meta.url), "utf8");
const MESSAGE = /^(.*?)\[[^\]]*\] Job message:\n (.*?\n\})\n/s;

/** The job of one of the real Worker's logs, with GitHub's masks, and with tokens where the log has none. */
export function jobIn(name) {
  const text = MESSAGE.exec(fixtureLog(name))[2].replaceAll('"***"', '"made-up-token-value"');
  return { ...JSON.parse(text), mask: GITHUB_MASKS.map((value) => ({ type: "regex", value })) };
}

export const commitOf = (action) =>
  /@([0-9a-f]{40})$/.exec(action)?.[1] ?? createHash("sha1").update(action).digest("hex");

export const downloadEntry = (action, commit = commitOf(action)) => [
  "ActionManager",
  `Save archive 'https://codeload.example.com/${action.split("@")[0]}/tar.gz/${commit}' into /runner/_work/_actions/_temp_1/a.tar.gz.`,
];

function addingEntry(each) {
  const text = each?.controlType ? `${each.controlType} step for: ${each.stepIds?.join(", ")}` : ".";
  return ["JobExtension", `Adding ${text}`];
}

const START_UP = MESSAGE.exec(fixtureLog("plain.log"))[1];

/**
 * The Worker's log up to the hook's start. `entries` come between the message and the list of steps. `find`
 * gives the stretches to mask in each entry.
 */
export function logJob(message, { entries = [], find = finderFor(message) } = {}) {
  const all = [
    ["Worker", `Job message:\n ${serialise(message)}`],
    ["JobExtension", "Downloading actions"],
    ...entries,
    ...(Array.isArray(message.steps) ? message.steps.map(addingEntry) : []),
    ["JobExtension", "Total accessible running process: 71."],
  ];
  const lines = all.map(
    ([source, text]) => `[2027-01-04 09:00:00Z INFO ${source}] ${hide(text, find(text))}\n`,
  );
  return START_UP + lines.join("");
}

/** The job of a real Worker's log, changed by `edit` and logged anew. */
export function workerLog(name = "plain.log", edit = (_message) => {}, options = {}) {
  const message = jobIn(name);
  edit(message);
  return logJob(message, options);
}
