import { statSync, truncateSync } from "node:fs";
import { EOL } from "node:os";
import { isAbsolute } from "node:path";
import { causeOf, Fault } from "../base/fault";
import { appendWhole, type Env } from "../base/files";

/** A block for each variable, with a delimiter that no value can guess. The runner reads the platform's own line ends. */
export function formatVariables(variables: [name: string, value: string][], eol = EOL): string {
  return variables
    .map(([name, value]) => {
      const delimiter = `jobguard_${crypto.randomUUID()}`;
      return [`${name}<<${delimiter}`, value, delimiter, ""].join(eol);
    })
    .join("");
}

/** One of the files through which a step speaks to the runner, such as `GITHUB_ENV`. */
export class CommandFile {
  private readonly path: string;
  private readonly size: number = 0;

  constructor(
    env: Env,
    private readonly name: string,
  ) {
    this.path = env[name] ?? "";
    if (!isAbsolute(this.path))
      throw new Fault("delivery", `${name} does not name a file, so nothing can be exported`);
    this.append("");
    this.size = statSync(this.path).size;
  }

  append(text: string): void {
    try {
      // A kept hook's last line can lack its end. The runner skips an empty line.
      appendWhole(this.path, text && this.size > 0 ? EOL + text : text);
    } catch (error) {
      this.restore();
      throw new Fault("delivery", `cannot write ${this.name}: ${causeOf(error)}`);
    }
  }

  /** The runner applies the file even after a failure, and prints a line that it cannot parse. */
  restore(): void {
    const stat = statSync(this.path, { throwIfNoEntry: false });
    if (stat?.isFile() && stat.size > this.size) truncateSync(this.path, this.size);
  }
}
