import { readIfThere, writeAtomically } from "./files";

/** Planning changes nothing, which is all that `--dry-run` is. */
export interface Change {
  description: string;
  apply(): void;
}

export function edit(path: string, content: Buffer, what: string): Change[] {
  return (readIfThere(path) ?? Buffer.alloc(0)).equals(content)
    ? []
    : [{ description: `${what} ${path}`, apply: () => writeAtomically(path, content) }];
}
