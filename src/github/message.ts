import { dig, digList, isFields, type Fields } from "../base/json";
import type { Unknown } from "../job";
import { splitLog } from "./log-entries";
import { MASK, Part } from "./logged-json";
import { maskedIn } from "./mask-cause";

/** The order in which the Worker writes the message's keys. It leaves out those that the job does not have. */
const KEY_ORDER = [
  ...["environmentVariables", "defaults", "fileTable", "mask", "steps", "variables", "dependencies"],
  ...["messageType", "plan", "timeline", "jobId", "jobDisplayName", "jobName"],
  ...["jobContainer", "jobServiceContainers", "jobOutputs", "requestId", "lockedUntil", "resources"],
  ...["contextData", "workspace", "actionsEnvironment", "snapshot", "billingOwnerId", "enableDebugger"],
];

/**
 * For each part, a line that no later part has. If that line is still there after a mask, the mask ended inside
 * the part, and so hid no later key.
 */
const OWN_LINES: Record<string, string> = {
  contextData: "\n      ]", // The end of a context's entries.
  actionsEnvironment: "\n    }", // The end of its URL.
};

/** How a refusal calls a part. */
const PLACES: Record<string, string> = {
  environmentVariables: "the job's env",
  defaults: "the job's defaults",
  jobDisplayName: "the job's name",
  jobContainer: "the job's container",
  jobServiceContainers: "the job's services",
  jobOutputs: "the job's outputs",
  contextData: "the job's contexts",
  actionsEnvironment: "the job's environment",
};

const maskedPart = ({ key = "", text }: Part): Unknown => maskedIn(PLACES[key] ?? "the structure", text);

function mayHideLaterKey(part: Part): boolean {
  const ownLine = OWN_LINES[part.key ?? ""];
  return part.masked && !(ownLine && part.text.includes(ownLine, part.text.lastIndexOf(MASK)));
}

/** A context's value has its type in `t`. A list has its items in `a`, and a dictionary its pairs in `d`. */
const [LIST, DICTIONARY] = [1, 2];

/** A context's value as plain data: `{ t: 2, d: [{ k: "os", v: "linux" }] }` gives `{ os: "linux" }`. */
export function contextValue(value: unknown): unknown {
  if (!isFields(value)) return value;
  if (value.t === LIST) return digList(value, "a").map(contextValue);
  if (value.t !== DICTIONARY) return value;
  return Object.fromEntries(
    digList(value, "d").map((pair) => [dig(pair, "k"), contextValue(dig(pair, "v"))]),
  );
}

/** A true value, which is `null` for what the job does not have. */
export type Reading = { value: unknown } | Unknown;

/** The job message in the Worker's log. What a mask can have touched is unknown, and never absent. */
export class Message {
  private readonly root: Part;

  constructor(
    text: string,
    /** The log's entries after the message. */
    readonly later: string,
  ) {
    this.root = new Part(text);
  }

  /** A key at this depth is the message's own, whatever masks come before it. */
  part(key: string): Part | undefined {
    return this.root.child(key);
  }

  read(key: string): Reading {
    const part = this.part(key);
    if (!part) return this.doubtAbout(key) ?? { value: null };
    const value = part.value();
    return value === undefined ? maskedPart(part) : { value };
  }

  /** No part after `contextData` has a key with a context's name, so these too are found after any mask. */
  context(name: string): Part | undefined {
    return this.part("contextData")?.child(name);
  }

  readContext(name: string): Reading {
    const [all, context] = [this.part("contextData"), this.context(name)];
    const value = context?.value();
    if (value !== undefined) return { value: contextValue(value) };
    return !all || all.masked ? maskedIn(`the ${name} context`, (context ?? all)?.text) : { value: null };
  }

  /** The entries of a context that come before its first mask. Later ones could be another context's. */
  contextEntries(name: string): Fields {
    const pairs = this.context(name)?.beforeMask().child("d")?.children() ?? [];
    return contextValue({ t: DICTIONARY, d: pairs.map((pair) => pair.value()).filter(isFields) }) as Fields;
  }

  /** For a key that the text does not show: the mask that could have hidden it, if there is one. */
  private doubtAbout(key: string): Unknown | undefined {
    const parts = this.root.children();
    const keyless = parts.find((part) => part.key === undefined);
    if (keyless) return maskedPart(keyless);
    // A mask that took the key starts in the last part before it. A key of a newer runner goes with that part.
    let before = [new Part(this.root.text.split('\n  "', 1)[0] ?? "")];
    let [rank, nearest] = [-1, -1];
    for (const part of parts) {
      if (KEY_ORDER.includes(part.key ?? "")) rank = KEY_ORDER.indexOf(part.key ?? "");
      if (rank > KEY_ORDER.indexOf(key) || rank < nearest) continue;
      before = rank > nearest ? [part] : [...before, part];
      nearest = rank;
    }
    const culprit = before.find(mayHideLaterKey);
    return culprit && maskedPart(culprit);
  }
}

/** One of the short entries of the `github` context, which also holds the whole event. */
function runFact(message: Message, key: string): unknown {
  const pairs = message.context("github")?.child("d")?.children() ?? [];
  return pairs
    .find((pair) => pair.child("k")?.value() === key)
    ?.child("v")
    ?.value();
}

/** With `run`, the message must be that run's. */
export function parseMessage(log: string, run?: { id?: string; attempt?: string }): Message | Unknown {
  const { message: text, later = "" } = splitLog(log) ?? {};
  if (text === undefined)
    return { unknown: "the Worker's log is unreadable, or does not start with a job message" };
  const lastLine = text.slice(text.lastIndexOf("\n") + 1);
  if (lastLine !== "}" && !lastLine.includes(MASK)) return { unknown: "the job message is not whole" };
  const message = new Message(text, later);
  if (!run) return message;
  const [id, attempt] = [runFact(message, "run_id"), runFact(message, "run_attempt")];
  if (id && id === run.id && attempt === run.attempt) return message;
  if (id !== undefined && attempt !== undefined) return { unknown: "the job message is not this run's" };
  // With no & after it, GitHub's pattern for 'x-ghcr-signature=' takes the rest of the message.
  return lastLine === "}" ? maskedIn("the run's id") : maskedIn("the whole job", `${MASK}&`);
}
