import { closest, distance } from "fastest-levenshtein";
import * as v from "valibot";
import { isFields } from "../base/json";
import { LIMITS } from "../base/limits";
import { shorten } from "../base/text";
import { PolicyFault, type Mistake } from "./problem";
import { KNOWN_KEYS, type Schema } from "./schema/basics";
import type { Source } from "./source";

export function didYouMean(word: string, known: string[]): string | undefined {
  const lower = word.toLowerCase();
  const best = known.find((each) => lower.length > 2 && each.startsWith(lower)) ?? closest(lower, known);
  if (best === lower) return `Write it in lower case: "${best}"`;
  const isSlip = distance(lower, best) <= Math.max(2, lower.length / 3);
  return best.startsWith(lower) || isSlip ? `Did you mean "${best}"?` : undefined;
}

const SHAPES: Record<string, string> = {
  string: "text",
  array: "a list, with a - before each item",
  object_with_rest: "a mapping of keys to values",
  record: "a mapping of keys to values",
};

function explain(issue: v.BaseIssue<unknown>, subject: string): string {
  if (issue.type === "never") {
    const known = issue.message.split(" ");
    return `unknown key "${shorten(subject, 60)}". ${didYouMean(subject, known) ?? `The keys here are ${known.join(", ")}`}`;
  }
  if (issue.input === undefined)
    return `${subject} is missing${subject === "version" ? ". Add version: 1" : ""}`;
  if (issue.type === "picklist") {
    const options = (issue.expected ?? "").match(/[\w-]+/g) ?? [];
    const near = typeof issue.input === "string" && didYouMean(issue.input, options);
    return `${subject} must be one of ${options.join(", ")}${near ? `. ${near}` : ""}`;
  }
  const shape = SHAPES[issue.type];
  if (!shape) return `${subject} ${issue.message}`;
  if (issue.input === null || issue.input === "") return `${subject} is empty. It must be ${shape}`;
  const braces = issue.type === "string" && isFields(issue.input);
  return `${subject} must be ${shape}${braces ? ". Put a value that starts with { or holds ': ' in quotes" : ""}`;
}

/** An issue's message may quote its input. Only that of `invalid`, whose type is `custom`, never does. */
function kindOf({ type, input, message }: v.BaseIssue<unknown>, subject: string): string {
  if (type === "never") return "unknown key";
  if (input === undefined) return `${subject} is missing`;
  if (type === "custom") return `${subject} ${message}`;
  if (input === null || input === "") return `${subject} is empty`;
  const limit = Object.values(LIMITS).find(({ label }) => message.includes(`past the limit of ${label}`));
  if (limit) return `${subject} is past the limit of ${limit.label}`;
  return SHAPES[type] ? `${subject} must be ${SHAPES[type]}` : `${subject} is not valid`;
}

export function validate<T>(schema: Schema<T>, source: Source): T {
  const result = v.safeParse(schema, source.data);
  if (result.success) return result.output;
  const problems = result.issues.slice(0, 1000).map((issue): Mistake => {
    const path = (issue.path ?? []).map((step) => step.key as string | number);
    const keys = path.filter((step) => typeof step === "string");
    const key = keys.at(-1) ?? "the policy";
    const known = keys.findLast((each) => KNOWN_KEYS.has(each)) ?? "the policy";
    const isRule =
      typeof path.at(-1) === "number" && (key === "allow" || key === "deny") && path.length === 2;
    const onKey = issue.type === "never" || issue.path?.at(-1)?.origin === "key";
    return {
      ...source.locate(path, onKey ? "key" : "value"),
      message: explain(issue, isRule ? `this ${key} rule` : key),
      kind: kindOf(issue, isRule ? `this ${known} rule` : known === key ? known : `an entry of ${known}`),
    };
  });
  throw new PolicyFault(problems.sort((a, b) => a.line - b.line || a.column - b.column));
}
