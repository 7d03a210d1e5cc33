import type { Fact, Job, Unknown } from "../job";
import { dig, digList, digText, isFields, parseJson, type Fields } from "../json";

// The Worker replaces the job's secrets with *** anywhere in this text, and the job's author chooses those
// secrets. So nothing is repaired, and what a mask touches is unknown, never absent.

export interface Message {
  fields: Fields;
}

export const MASK = "***";
export const hidden = (what: string): Unknown => ({
  unknown: `one of the job's secrets masks ${what} in the job message`,
});

const START = /^\[[^\]\n]+ Worker\] Job message:\r?\n/m;
const hasMaskedKey = (value: unknown): boolean =>
  typeof value === "object" &&
  value !== null &&
  Object.entries(value).some(([key, item]) => key.includes(MASK) || hasMaskedKey(item));

/** A context value (`t`, `a`, `d`) as plain data. */
export function contextValue(value: unknown): unknown {
  if (!isFields(value)) return value;
  if (value.t === 1) return digList(value, "a").map(contextValue);
  if (value.t !== 2) return value;
  return Object.fromEntries(
    digList(value, "d").map((pair) => [dig(pair, "k"), contextValue(dig(pair, "v"))]),
  );
}

/** One entry of a context, without converting the rest: `github` holds the whole event. */
function contextText({ fields }: Message, context: string, key: string): string | undefined {
  return digText(
    digList(fields, "contextData", context, "d").find((pair) => dig(pair, "k") === key),
    "v",
  );
}

/** With `run`, the message must be that run's. */
export function parseMessage(log: string, run?: { id?: string; attempt?: string }): Message | Unknown {
  const start = START.exec(log);
  if (!start || !/^\[[^\]\n]+ Worker\] Version: /m.test(log.slice(0, start.index))) {
    return { unknown: "the Worker's log is unreadable, or does not start with a job message" };
  }
  const rest = log.slice(start.index + start[0].length);
  const text = rest.slice(0, /^\[/m.exec(rest)?.index);
  const fields = parseJson(text);
  if (!isFields(fields) || (text.includes(MASK) && hasMaskedKey(fields))) {
    return text.includes(MASK) ? hidden("the structure") : { unknown: "the job message is not whole" };
  }
  // A secret of several lines can start inside one string and end inside a later one, and swallow the keys
  // between. The containers come right after `jobName`, so such a span takes that with it.
  if (
    Object.entries(fields).some(
      ([key, value]) =>
        typeof value === "string" && value.includes(MASK) && (key === "jobName" || !fields.jobName),
    )
  ) {
    return hidden("the structure");
  }
  const message = { fields };
  if (!run) return message;
  const [id, attempt] = [
    contextText(message, "github", "run_id"),
    contextText(message, "github", "run_attempt"),
  ];
  if (id && id === run.id && attempt === run.attempt) return message;
  return `${id}${attempt}`.includes(MASK)
    ? hidden("the run's id")
    : { unknown: "the job message is not this run's" };
}

export function environmentIn({ fields }: Message): Fact | Unknown {
  if ((fields.actionsEnvironment ?? null) === null) return null;
  const name = digText(fields, "actionsEnvironment", "name");
  if (!name) return { unknown: "the job message has an environment with no name" };
  return name.includes(MASK) ? hidden("the environment's name") : name;
}

export function jobWorkflowIn(message: Message, job: Job): Fact | Unknown {
  const variable = (part: string): string | undefined =>
    digText(message.fields, "variables", `system.workflowFile${part}`, "value");
  const fromVariables = (): string | undefined => {
    const [path, ref] = [variable("FullPath"), variable("Ref") ?? variable("Sha")];
    if (!path) return ref ? undefined : (job.workflow_ref ?? undefined);
    return ref && `${path.startsWith(".github/") ? `${job.repository}/` : ""}${path}@${ref}`;
  };
  const stated = contextText(message, "job", "workflow_ref");
  // A masked key in the context may be the very one that names a called workflow.
  const doubtful = digList(message.fields, "contextData", "job", "d").some((pair) =>
    digText(pair, "k")?.includes(MASK),
  );
  const found = stated ?? (doubtful && !variable("FullPath") ? MASK : fromVariables());
  if (!found) return { unknown: "the job message does not say which file defines the job" };
  return found.includes(MASK) ? hidden("the workflow's name") : found;
}
