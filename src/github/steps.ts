import { digText, isFields, type Fields } from "../base/json";
import { shorten } from "../base/text";
import type { Unknown } from "../job";
import { entriesOf } from "./log-entries";
import { Part } from "./logged-json";
import { maskedIn } from "./mask-cause";
import type { Message } from "./message";

export interface Step {
  /** What it `uses`. A `run` step has none, and nor has one that waits for or cancels another. */
  action?: string | Unknown;
  /** Whether it starts an image, or may. */
  isContainer: boolean;
  /** Its `with`, as it was logged: `null` if it has none, and `undefined` if a mask can have touched it. */
  inputs?: unknown;
  /** All that decides what it does. If a mask touches that, the lines that were logged, for a person to read. */
  content: { fields: Fields } | (Unknown & { logged: string });
}

const ACTION = "action";
const CONTROL = "backgroundStepControl";
/** What starts a path that is written `$/lint` or `/lint`. */
const ROOT_PREFIX = /^\$?\/+/;

/** Before the hook starts, the Worker logs `Adding .` for a step, or `Adding wait step for: ID` and the like. */
const ADDED_CONTROL = /^Adding (?:wait|cancel)/;
/** This one follows the line of an action that has a `pre` step. */
const ADDED_PRE = "Adding pre-.";

/**
 * Whether every step of the job is to be seen. A mask from one step into a later one leaves fewer steps than
 * the Worker went on to log. An author can make that count larger, and never smaller.
 */
function allAreSeen(steps: Part[], message: Message): boolean {
  const added = entriesOf(message.later, "JobExtension", ["Adding "]).filter((text) => text !== ADDED_PRE);
  const actions = steps.filter((step) => step.child("type")?.value() === ACTION);
  return (
    steps.length > 0 &&
    steps.length === added.length &&
    actions.length === added.filter((text) => !ADDED_CONTROL.test(text)).length
  );
}

/**
 * Drops the step's name, which does not affect what runs, so that a mask in it does no harm. That is safe only if
 * the mask ended inside the name: the name's closing brace and the next key, `contextName`, must still be there.
 */
function withoutName(step: Part): Part {
  const members = step.children();
  const at = members.findIndex(({ key }) => key === "displayNameToken");
  const name = members[at];
  const endsIntact = name?.text.endsWith("\n      },") && members[at + 1]?.key === "contextName";
  if (!name || !endsIntact) return step;
  return new Part(step.text.replace(`\n      ${name.text}`, ""), 4);
}

function placeOf(step: Part, index: number): string {
  const name = step.child("displayNameToken")?.child("lit")?.value();
  return `step ${index + 1}${typeof name === "string" ? ` (${shorten(name, 60)})` : ""}`;
}

function actionOf(reference: unknown): string | Unknown | undefined {
  const [type, image, name, path, ref] = ["type", "image", "name", "path", "ref"].map((key) =>
    digText(reference, key),
  );
  const repositoryType = type === "repository" && digText(reference, "repositoryType")?.toLowerCase();
  if (type === "script") return undefined;
  if (type === "containerRegistry" && image) return `docker://${image}`;
  if (repositoryType === "self") return `./${(path ?? "").replace(/^\.\//, "")}`;
  if (repositoryType === "selfrepository") return `$/${(path ?? "").replace(ROOT_PREFIX, "")}`;
  if (type === "repository" && name && ref) return `${name}${path ? `/${path}` : ""}@${ref}`;
  return { unknown: "a step is of a kind that this jobguard does not know" };
}

function readStep(step: Part, index: number): Step {
  const place = placeOf(step, index);
  const executed = withoutName(step);
  const fields = executed.value();
  const masked = (text: string): Unknown => maskedIn(place, text);
  const content = isFields(fields) ? { fields } : { ...masked(executed.text), logged: step.text };
  const reference = step.child("reference");
  if (!reference && step.child("type")?.value() === CONTROL) return { isContainer: false, content };
  const isHidden = reference?.value() === undefined && step.masked;
  const action = isHidden ? masked(step.text) : actionOf(reference?.value());
  const isContainer =
    typeof action === "object"
      ? reference?.beforeMask().child("type")?.value() !== "repository"
      : action?.startsWith("docker://") === true;
  const inputs = isFields(fields) ? (fields.inputs ?? null) : step.child("inputs")?.value();
  return { action, isContainer, inputs, content };
}

/** The steps that can be seen. With `missing` there may be others, and these may be pieces of several. */
export function readSteps(message: Message): { steps: Step[]; missing?: Unknown } {
  const list = message.part("steps");
  if (!list) {
    const reading = message.read("steps");
    return {
      steps: [],
      missing: "unknown" in reading ? reading : { unknown: "the job message has no steps" },
    };
  }
  const parts = list.children().filter(({ text }) => text.startsWith("{"));
  const steps = parts.map(readStep);
  const whole = list.value();
  const noneIsHidden = Array.isArray(whole) ? whole.length === parts.length : allAreSeen(parts, message);
  if (noneIsHidden) return { steps };
  const first = parts.findIndex(({ masked }) => masked);
  const culprit = parts[first];
  const { unknown } = culprit
    ? maskedIn(placeOf(culprit, first), culprit.text)
    : maskedIn("the steps", list.text);
  return { steps, missing: { unknown: `steps may be hidden: ${unknown}` } };
}
