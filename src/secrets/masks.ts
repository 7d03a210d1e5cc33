import { isUtf8 } from "node:buffer";
import { enforce, LIMITS } from "../base/limits";
import { decodeText, encodingOf } from "../base/text";
import {
  base64Core,
  byteEncodings,
  ESCAPERS,
  jsonEscape,
  percentEncode,
  wrappedEncodings,
} from "./encodings";
import { isCommonWord, isLiteral, looksRandom } from "./judge";
import { hasSubstance, linesOf, partsOf, SHORT, type Part } from "./parts";
import { aboutSecret, type Secret } from "./secret";

const MANY_MASKS = 1000;
/** Past this many in one secret, a part that was only guessed is masked without its encodings. */
const MANY_GUESSES = 200;
const LESS_MASKING = "Set mask: false on what is not secret.";

export const textOf = (bytes: Buffer): string | undefined =>
  isUtf8(bytes) && !bytes.includes(0) ? bytes.toString() : undefined;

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

/** A form that keeps the line breaks is needed only for the lines that are masked. */
function escapedForms({ text, lines }: Part, isPlain: boolean): string[] {
  const core = text.trim();
  if (isPlain) return [];
  return Object.values(ESCAPERS).flatMap((escape) => {
    const form = escape(core);
    return form === core ? [] : /[\r\n]/.test(form) ? lines.map(escape) : linesOf(form);
  });
}

/**
 * GitHub's runner adds the base64 of each mask, and of that mask less one or two bytes. One of those has no
 * padding, and so also matches inside longer text, all but two characters.
 */
const derivedBase64 = (bytes: Buffer): string => base64Core(bytes, (3 - (bytes.length % 3)) % 3);

function formsOfPart(part: Part, isWhole: boolean, platformDerives: boolean): string[] {
  const { text, lines } = part;
  // The encodings of the trimmed value are inside those of the whole, so they cover both.
  const core = text.trim();
  if (core.length < SHORT) return lines;
  const [bytes, isPlain] = [Buffer.from(core), /^[\w.-]*$/.test(core)];
  // A plain token keeps the exact form, since it needs few masks anyway.
  const derived =
    platformDerives && lines[0] === core
      ? [jsonEscape(core), percentEncode(core), !(isPlain && isWhole) && derivedBase64(bytes)]
      : [];
  const forms = [...encodedForms(bytes, Buffer.from(text.trimEnd())), ...escapedForms(part, isPlain)];
  return [...lines, ...forms.filter((form) => !derived.includes(form))];
}

function formsOfParts(parts: Part[], platformDerives: boolean): string[] {
  let guesses = 0;
  const forms = parts.flatMap((part, index) =>
    part.isSure || ++guesses <= MANY_GUESSES ? formsOfPart(part, index === 0, platformDerives) : part.lines,
  );
  return [...new Set(forms)];
}

/** Every text that must not appear in a log, each on one line. `publicKeys` name the fields that may. */
export function maskForms(value: Buffer, platformDerives: boolean, publicKeys: string[] = []): string[] {
  const text = textOf(value);
  if (text !== undefined) return formsOfParts(partsOf(text, publicKeys), platformDerives);
  // In a binary value, readable stretches are what `cat` would give away. Text in a legacy code page is all such.
  const stretches = linesOf(value.toString().replace(/[\0\ufffd]/g, "\n"));
  const mostlyText = !/[\0-\x08\x0e-\x1f]/.test(value.toString("latin1"));
  const readable = stretches.filter((line) => line.length >= (mostlyText ? 2 : 2 * SHORT));
  // Windows PowerShell writes UTF-16, and the tools that read it print its text.
  const decoded = encodingOf(value) === "utf-8" ? undefined : decodeText(value);
  const inner = decoded ?? (mostlyText ? value.toString("latin1") : undefined);
  const asText =
    inner && !inner.includes("\0") ? maskForms(Buffer.from(inner), platformDerives, publicKeys) : [];
  return [...new Set([...readable, ...asText, ...(value.length < SHORT ? [] : encodedForms(value, value))])];
}

/** The text is never quoted. Nor is a key, if it could be a piece of the secret that was taken for a key. */
function weaknessOf([whole, ...inner]: Part[]): string | undefined {
  const text = whole?.text.trim() ?? "";
  if (!whole || !text) return undefined;
  if (!hasSubstance(text)) return "has no letter or digit, so it is not masked.";
  if (isLiteral(text)) return /\d/.test(text) ? "is only a small number, so it is not masked." : undefined;
  if (text.length < SHORT)
    return `is under ${SHORT} characters. Its mask hides ordinary text too, and its encodings are not masked.`;
  if (isCommonWord(text)) return `is a common word, so its mask hides ordinary text too. ${LESS_MASKING}`;
  const isWeak = (mask: string): boolean => mask.length < SHORT || isCommonWord(mask);
  const weak = [whole, ...inner].filter(({ lines }) => lines.some(isWeak));
  const isSafe = ({ key = "", text: value }: Part): boolean =>
    /^[\w.-]{1,40}$/.test(key) && !looksRandom(key) && !key.toLowerCase().includes(value.toLowerCase());
  const places = [...new Set(weak.map((part) => (isSafe(part) ? `under "${part.key}"` : "on a line")))].slice(
    0,
    5,
  );
  return weak.length > 0
    ? `has a short or common word ${places.join(", ")}, whose mask hides ordinary text too. If that is no secret, list its key in public:.`
    : undefined;
}

/** The masks for all of a job's secrets, and what its author should know about them. */
export function planMasks(
  secrets: Secret[],
  platformDerives: boolean,
): { masks: string[]; warnings: string[] } {
  const masks = new Set<string>();
  const warnings: string[] = [];
  let largest = { name: "", count: 0 };
  for (const secret of secrets.filter((each) => each.mask !== false)) {
    const { name, value, publicKeys = [] } = secret;
    const text = textOf(value);
    const parts = text === undefined ? [] : partsOf(text, publicKeys);
    const forms =
      text === undefined
        ? maskForms(value, platformDerives, publicKeys)
        : formsOfParts(parts, platformDerives);
    for (const form of forms) masks.add(form);
    if (forms.length > largest.count) largest = { name, count: forms.length };
    enforce(
      LIMITS.masks,
      masks.size,
      `with ${largest.name}, which needs ${largest.count} masks, the job`,
      LESS_MASKING,
    );
    const weakness = weaknessOf(parts);
    if (weakness) warnings.push(aboutSecret(secret, weakness));
  }
  if (masks.size >= MANY_MASKS) {
    warnings.push(
      `${masks.size} masks slow every log line, and ${largest.name} needs ${largest.count} of them. ${LESS_MASKING}`,
    );
  }
  return { masks: [...masks], warnings };
}
