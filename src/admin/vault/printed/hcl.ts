import { Fault } from "../../../base/fault";
import { isFields } from "../../../base/json";
import { inert } from "../../../base/text";

// Terraform's language. Only `Code` is written as it is. Any other text is data, whatever it holds.

export class Code {
  constructor(readonly text: string) {}
}

export const code = (text: string): Code => new Code(text);

/** `${` and `%{` start a template, and `##[` a command to the runner that logs it. The rest cannot be seen. */
const ACTIVE = /[$%]+\{|##\[|(?!\n)[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

const escaped = (char: string): string => {
  const point = (char.codePointAt(0) ?? 0).toString(16);
  return point.length > 4 ? `\\U${point.padStart(8, "0")}` : `\\u${point.padStart(4, "0")}`;
};

const allEscaped = (text: string): string => text.replace(/[^{]/gu, escaped);

/** Terraform would compose such text, and so grant another path than the policy's. */
function expectComposed(text: string): void {
  const line = text.split("\n").find((each) => each !== each.normalize());
  if (line !== undefined)
    throw new Fault(
      "policy",
      `Terraform cannot write ${line.trim()} as it is, since it changes text to Unicode's composed form`,
      "Write it in that form, or use `jobguard vault setup`.",
    );
}

export function quoted(text: string): string {
  expectComposed(text);
  return `"${text.replace(/["\\]/g, "\\$&").replace(ACTIVE, allEscaped).replaceAll("\n", "\\n")}"`;
}

/** Text that ends in a line break, with an expression between each two pieces. */
export function heredoc(pieces: string[], between: Code): Code {
  pieces.forEach(expectComposed);
  const body = pieces
    .map((piece) => piece.replace(ACTIVE, (found) => `\${"${allEscaped(found)}"}`))
    .join(`\${${between.text}}`);
  let end = "END";
  while (body.includes(end)) end += "_";
  return code(`<<${end}\n${body}${end}`);
}

/** A name has letters, digits, `_` and `-`, and starts with neither a digit nor a `-`. */
export const identifier = (text: string): string => text.replace(/[^\w-]/g, "_").replace(/^(?=[\d-])/, "_");

type Attribute = [name: string, value: string];

/** As `terraform fmt` does it: the `=` of one-line values that follow each other are in one column. */
function aligned(attributes: Attribute[], indent: string): string[] {
  const isLong = (value: string): boolean => value.includes("\n") && !value.startsWith("<<");
  const runs: Attribute[][] = [];
  for (const [index, each] of attributes.entries())
    if (isLong(each[1]) || isLong(attributes[index - 1]?.[1] ?? "\n")) runs.push([each]);
    else runs.at(-1)?.push(each);
  return runs.flatMap((run) => {
    const width = Math.max(...run.map(([name]) => name.length));
    return run.map(([name, value]) => `${indent}${name.padEnd(width)} = ${value}`);
  });
}

const LINE_WIDTH = 80;

export function expression(value: unknown, indent = "  "): string {
  if (value instanceof Code) return value.text;
  if (typeof value === "string") return quoted(value);
  const inner = `${indent}  `;
  if (Array.isArray(value)) {
    const items = value.map((each) => expression(each, inner));
    return items.join(", ").length <= LINE_WIDTH
      ? `[${items.join(", ")}]`
      : ["[", ...items.map((item) => `${inner}${item},`), `${indent}]`].join("\n");
  }
  if (!isFields(value)) return JSON.stringify(value);
  const entries = Object.entries(value).map(([key, each]): Attribute => [
    quoted(key),
    expression(each, inner),
  ]);
  return entries.length > 0 ? ["{", ...aligned(entries, inner), `${indent}}`].join("\n") : "{}";
}

/** An attribute without a value is left out. `nested` are blocks that were made one level deeper. */
export function block(head: string, attributes: object, nested: string[] = [], depth = 0): string {
  const [outer, indent] = ["  ".repeat(depth), "  ".repeat(depth + 1)];
  const given = Object.entries(attributes).flatMap(([name, value]): Attribute[] =>
    value === undefined ? [] : [[name, expression(value, indent)]],
  );
  return [`${outer}${head} {`, ...aligned(given, indent), ...nested, `${outer}}`].join("\n");
}

export const comments = (...lines: string[]): string => lines.map((line) => `# ${inert(line)}`).join("\n");
