import { dig, digText } from "../base/json";
import type { Fact, Job, Unknown } from "../job";
import { MASK, type Part } from "./logged-json";
import { maskedIn } from "./mask-cause";
import type { Message } from "./message";

export function environmentIn(message: Message): Fact | Unknown {
  const environment = message.part("actionsEnvironment");
  if (!environment || environment.value() === null) {
    const reading = message.read("actionsEnvironment");
    return "unknown" in reading ? reading : null;
  }
  // No later part has a `name` at this depth, so it is the environment's even after a mask.
  const name = environment.child("name")?.value();
  if (typeof name === "string" && name) return name;
  return environment.masked
    ? maskedIn("the environment's name", environment.text)
    : { unknown: "the job message has an environment with no name" };
}

/** The contexts whose keys the author chooses, and which can so be made to look like the end of any other. */
const AUTHORS_CONTEXTS = ["inputs", "matrix", "needs", "vars"];
/** A line indented by 12 or more. No line of a context that holds only scalars, as `job` does, is that deep. */
const NESTED_LINE = /^ {12}/;

/** Whether a mask can have taken the `job` context. One in a commit message, deep inside the event, cannot. */
function mayHideJobContext(contexts: Part): boolean {
  if (!contexts.masked) return false;
  const lines = contexts.text.split("\n");
  const hasShallowMask = (line: string, index: number): boolean =>
    line.includes(MASK) && !NESTED_LINE.test(lines[index + 1] ?? "");
  return !AUTHORS_CONTEXTS.every((name) => contexts.child(name)) || lines.some(hasShallowMask);
}

/**
 * The variables hold secrets, so some are always masked, and a mask could hide the one that names a called
 * workflow. So the table of the workflow's files must also list at most one file.
 */
function callsNoWorkflow(message: Message): boolean {
  const files = message.part("fileTable")?.value();
  const variables = message.part("variables")?.children() ?? [];
  const isWholeOrSecret = (variable: Part): boolean =>
    variable.key !== undefined && (!variable.masked || variable.child("isSecret")?.value() === true);
  return (
    Array.isArray(files) &&
    files.length <= 1 &&
    message.part("messageType") !== undefined &&
    variables.every((each) => isWholeOrSecret(each) && !each.key?.startsWith("system.workflowFile"))
  );
}

/** Older servers name a called workflow in variables, and say nothing if the job is the run's own workflow's. */
function fromVariables(message: Message, job: Job): Fact | Unknown {
  const variable = (name: string): unknown =>
    message.part("variables")?.child(`system.workflowFile${name}`)?.value();
  const path = digText(variable("FullPath"), "value");
  // The ref is empty for a workflow that is called by its commit.
  const ref = variable("Ref") && (digText(variable("Ref"), "value") ?? digText(variable("Sha"), "value"));
  if (path && typeof ref === "string")
    return `${path.startsWith(".github/") ? `${job.repository}/` : ""}${path}@${ref}`;
  return callsNoWorkflow(message) && job.workflow_ref
    ? job.workflow_ref
    : { unknown: "the job message does not show which file defines the job" };
}

export function jobWorkflowIn(message: Message, job: Job): Fact | Unknown {
  const stated = dig(message.contextEntries("job"), "workflow_ref");
  if (typeof stated === "string" && stated) return stated;
  const [contexts, context] = [message.part("contextData"), message.context("job")];
  const doubtful = context ? context.value() === undefined : !contexts || mayHideJobContext(contexts);
  return doubtful
    ? maskedIn("the workflow's name", (context ?? contexts)?.text)
    : fromVariables(message, job);
}
