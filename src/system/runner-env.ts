import { EOL } from "node:os";
import { Fault } from "../base/fault";
import { encodingOf } from "../base/text";

/** `NAME=value`, and looser forms such as `export NAME = value`. Captures the `export`, the name and the value. */
const ASSIGNMENT = /^[ \t]*(export[ \t]+)?(\w+)[ \t]*=(.*)$/s;
/** That of UTF-16, or the three bytes of UTF-8's when they are read as Latin-1. */
const BYTE_ORDER_MARK = /^(?:\ufeff|\xef\xbb\xbf)/;
/** A line with its line end, or a last line that has none. */
const LINE = /[^\r\n]*(?:\r\n|\n|\r)|[^\r\n]+/g;
const NO_LINE_END = /[^\r\n]$/;
/** `"value"` or `'value'`. */
const QUOTED = /^(["'])(.*)\1$/;
/** A quote or a space after an `=`, as in `A="b"` and `A= b`, or a space at the line's end. */
const QUOTED_OR_PADDED = /=["'\s]|[ \t]$/;

/** A runner's `.env`, or `/etc/environment`. Every line that is not set or removed keeps its bytes. */
export class RunnerEnv {
  private readonly encoding: ReturnType<typeof encodingOf>;
  private readonly mark: string;
  private readonly eol: string;
  /** Each with its own line end. */
  private lines: string[];

  constructor(bytes: Buffer = Buffer.alloc(0)) {
    this.encoding = encodingOf(bytes);
    if (this.encoding !== "utf-8" && bytes.length % 2)
      throw new Fault("usage", "the environment file is neither UTF-8 nor whole UTF-16");
    // Latin-1 maps bytes to characters one to one, so a comment in any code page comes back as it was.
    const text =
      this.encoding === "utf-8"
        ? bytes.toString("latin1")
        : this.ordered(Buffer.from(bytes)).toString("utf16le");
    this.mark = BYTE_ORDER_MARK.exec(text)?.[0] ?? "";
    this.eol = /\r\n|\n|\r/.exec(text)?.[0] ?? EOL;
    this.lines = text.slice(this.mark.length).match(LINE) ?? [];
  }

  names(): string[] {
    return this.lines.flatMap((line) => ASSIGNMENT.exec(line)?.[2] ?? []);
  }

  /** The value that the line's author meant. The last line wins. */
  get(name: string): string | undefined {
    const value = ASSIGNMENT.exec(this.lines[this.indexOf(name)] ?? "")?.[3]
      ?.trim()
      .replace(QUOTED, "$2");
    return (
      (value && this.encoding === "utf-8" ? Buffer.from(value, "latin1").toString() : value) || undefined
    );
  }

  /** Whether the line is a bare `NAME=value`. The runner strips no `export`, quote or space. */
  isBare(name: string): boolean {
    const line = this.lines[this.indexOf(name)]?.replace(/[\r\n]+$/, "") ?? "";
    return (
      line.startsWith(`${name}=`) &&
      !QUOTED_OR_PADDED.test(line) &&
      (this.encoding === "utf-8" || this.mark !== "")
    );
  }

  /** With no value, removes the variable. */
  set(name: string, value: string | undefined): void {
    const at = this.indexOf(name);
    const text = `${name}=${value}${this.eol}`;
    const line =
      value === undefined ? "" : this.encoding === "utf-8" ? Buffer.from(text).toString("latin1") : text;
    this.lines = this.lines
      .map((each, index) => (index === at ? line : ASSIGNMENT.exec(each)?.[2] === name ? "" : each))
      .filter(Boolean);
    if (at >= 0 || !line) return;
    if (NO_LINE_END.test(this.lines.at(-1) ?? "")) this.lines.push(this.lines.pop() + this.eol);
    this.lines.push(line);
  }

  bytes(): Buffer {
    const text = this.lines.join("");
    // The runner knows UTF-16 only by its mark.
    return this.encoding === "utf-8"
      ? Buffer.from(this.mark + text, "latin1")
      : this.ordered(Buffer.from(`\ufeff${text}`, "utf16le"));
  }

  private indexOf(name: string): number {
    return this.lines.findLastIndex((line) => ASSIGNMENT.exec(line)?.[2] === name);
  }

  private ordered(bytes: Buffer): Buffer {
    return this.encoding === "utf-16be" ? bytes.swap16() : bytes;
  }
}
