import { parseJson } from "../base/json";

// The Worker writes the job as indented JSON, and then replaces parts of that text with ***. The job's author
// decides which parts, and one *** can stand for any number of lines. Such text must never be parsed as a
// whole: it can be valid JSON with steps missing. Two things still hold, and this file uses nothing else.
//
//   1. A line is true up to its first ***, and its indentation gives its depth.
//   2. A value is true if there is no *** from its first line to its last.

export const MASK = "***";

const INDENT = 2;
/** The start of an object's member, as in `"steps": [`. */
const KEY = /^"([^"\n]*)": /;
/** A line whose value goes on below it, such as `"steps": [` or `{`. */
const OPENS_BLOCK = /[{[]$/;

/** A line break and exactly this indentation, unless the line only closes a block with `]` or `}`. */
const startOfPartAt = (depth: number): RegExp => new RegExp(`\\n {${depth}}(?=[^ \\]}])`);

/** A member of an object or an item of a list, as the lines from its first up to its next sibling's. */
export class Part {
  /** Undefined for an item of a list, and for a member whose key is masked. */
  readonly key?: string;
  private readonly valueStart: number;
  private parsed?: Part[];

  /** `text` starts after the first line's indentation. */
  constructor(
    readonly text: string,
    private readonly indent = 0,
  ) {
    const [label = "", key] = KEY.exec(text) ?? [];
    this.key = label.includes(MASK) ? undefined : key;
    this.valueStart = label.length;
  }

  get masked(): boolean {
    return this.text.includes(MASK);
  }

  /** The true value, or undefined if a mask touches it or it is cut short. */
  value(): unknown {
    const own = this.text.slice(0, this.valueEnd());
    return own.includes(MASK) ? undefined : parseJson(own.slice(this.valueStart).replace(/,$/, ""));
  }

  /**
   * The parts one level deeper. One that comes after a mask is true in itself, but may belong to a later
   * sibling of this part, whose first line the mask took. The caller has to rule that out.
   */
  children(): Part[] {
    const depth = this.indent + INDENT;
    return (this.parsed ??= this.text
      .split(startOfPartAt(depth))
      .slice(1)
      .map((text) => new Part(text, depth)));
  }

  child(key: string): Part | undefined {
    return this.children().find((part) => part.key === key);
  }

  /** Only the lines before the first mask. All of its children are surely its own. */
  beforeMask(): Part {
    const mask = this.text.indexOf(MASK);
    if (mask < 0) return this;
    return new Part(this.text.slice(0, Math.max(0, this.text.lastIndexOf("\n", mask))), this.indent);
  }

  private valueEnd(): number {
    const [firstLine = ""] = this.text.split("\n", 1);
    if (!OPENS_BLOCK.test(firstLine)) return firstLine.length;
    const closing = `\n${" ".repeat(this.indent)}${firstLine.endsWith("{") ? "}" : "]"}`;
    const at = this.text.indexOf(closing);
    return at < 0 ? 0 : at + closing.length;
  }
}
