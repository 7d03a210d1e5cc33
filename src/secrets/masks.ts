import { isUtf8 } from "node:buffer";
import { parseJson } from "../json";
import { enforce, LIMITS } from "../limits";
import { decodeText, encodingOf } from "../text";
import { byteEncodings, jsonEscape, percentEncode, textEncodings, wrappedEncodings } from "./encodings";
import type { Secret } from "./secret";

const SHORT = 6;
const MANY_MASKS = 1000;
const LESS_MASKING = "Set mask: false on what is not secret.";

// Masking a lone `{` wrecks the log, and makes the runner drop every job output that holds one.
const hasSubstance = (line: string): boolean => /[A-Za-z\d]/.test(line) || /[\p{L}\p{N}]/u.test(line);
const linesOf = (text: string): string[] =>
  text
    .split(/[\r\n]+/)
    .map((line) => line.trim())
    .filter(hasSubstance);

export const textOf = (bytes: Buffer): string | undefined =>
  isUtf8(bytes) && !bytes.includes(0) ? bytes.toString() : undefined;

function stringLeaves(value: unknown): string[] {
  const leaves: string[] = [];
  for (const pending = [value]; pending.length > 0;) {
    const next = pending.pop();
    if (typeof next === "string") leaves.push(next);
    else if (typeof next === "object" && next) for (const item of Object.values(next)) pending.push(item);
  }
  return leaves;
}

function urlPasswords(text: string): string[] {
  // The second form is a password with a slash that nobody escaped.
  const found = [/:\/\/[^\s:/]*:([^\s/]{1,1000})@/g, /:\/\/[^\s:/]*:([^\s@]{1,1000})@/g].flatMap((form) => [
    ...text.matchAll(form),
  ]);
  return found.flatMap(([, password = ""]) => {
    try {
      return [password, decodeURIComponent(password)];
    } catch {
      return [password];
    }
  });
}

/** The value, and the parts of it that a job is likely to take out and print alone. */
function partsOf(text: string): string[] {
  const leaves = /^\s*[[{"]/.test(text) ? stringLeaves(parseJson(text)) : [];
  const inner = [...leaves, ...[text, ...leaves].flatMap(urlPasswords)].filter(
    (part) => part.length >= SHORT,
  );
  // A round trip through bytes mends half a surrogate pair, which a JSON escape can spell.
  return [...new Set([text, ...inner.map((part) => Buffer.from(part).toString())])];
}

function encodedForms(bytes: Buffer, fromStart: Buffer): string[] {
  const wrapped = wrappedEncodings(fromStart).filter((lines) => lines.length > 1);
  const isLong = (line: string): boolean => line.length >= SHORT;
  // Together the wrapped lines cover the unwrapped form, unless the last is too short to be a mask.
  const covered = wrapped.filter((lines) => lines.every(isLong)).map((lines) => lines.join(""));
  return [
    ...wrapped.flat().filter(isLong),
    ...byteEncodings(bytes).filter((form) => !covered.includes(form)),
  ];
}

function formsOfText(text: string, platformDerives: boolean): string[] {
  const lines = linesOf(text);
  // The encodings of the trimmed value are inside those of the whole, so they cover both.
  const core = text.trim();
  if (core.length < SHORT) return lines;
  const derived = platformDerives && lines[0] === core ? [jsonEscape(core), percentEncode(core)] : [];
  const escaped = textEncodings(core).filter((form) => !derived.includes(form));
  return [
    ...lines,
    ...encodedForms(Buffer.from(core), Buffer.from(text.trimEnd())),
    ...escaped.flatMap(linesOf),
  ];
}

/** Every text that must not appear in a log, each on one line. */
export function maskForms(value: Buffer, platformDerives: boolean): string[] {
  const text = textOf(value);
  if (text !== undefined)
    return [...new Set(partsOf(text).flatMap((part) => formsOfText(part, platformDerives)))];
  // In a binary value, readable stretches are what `cat` would give away. Text in a legacy code page is all such.
  const stretches = linesOf(value.toString().replace(/[\0\ufffd]/g, "\n"));
  const mostlyText = !/[\0-\x08\x0e-\x1f]/.test(value.toString("latin1"));
  const readable = stretches.filter((line) => line.length >= (mostlyText ? 2 : 2 * SHORT));
  // Windows PowerShell writes UTF-16, and the tools that read it print its text.
  const decoded = encodingOf(value) === "utf-8" ? undefined : decodeText(value);
  const asText = decoded && !decoded.includes("\0") ? maskForms(Buffer.from(decoded), platformDerives) : [];
  return [...new Set([...readable, ...asText, ...(value.length < SHORT ? [] : encodedForms(value, value))])];
}

/** The masks for all of a job's secrets, and what its author should know about them. */
export function planMasks(
  secrets: Secret[],
  platformDerives: boolean,
): { masks: string[]; warnings: string[] } {
  const masks = new Set<string>();
  const warnings: string[] = [];
  let largest = { name: "", count: 0 };
  for (const { name, value } of secrets.filter((secret) => secret.mask !== false)) {
    const forms = maskForms(value, platformDerives);
    for (const form of forms) masks.add(form);
    if (forms.length > largest.count) largest = { name, count: forms.length };
    enforce(
      LIMITS.masks,
      masks.size,
      `with ${largest.name}, which needs ${largest.count} masks, the job`,
      LESS_MASKING,
    );
    const text = textOf(value)?.trim();
    if (text && !hasSubstance(text)) {
      warnings.push(`${name} has no letter or digit, so it is not masked.`);
    } else if (text && text.length < SHORT) {
      warnings.push(
        `${name} is under ${SHORT} characters. Its mask hides ordinary text too, and its encodings are not masked.`,
      );
    }
  }
  if (masks.size >= MANY_MASKS) {
    warnings.push(
      `${masks.size} masks slow every log line, and ${largest.name} needs ${largest.count} of them. ${LESS_MASKING}`,
    );
  }
  return { masks: [...masks], warnings };
}
