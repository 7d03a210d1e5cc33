import type { Stats } from "node:fs";

// How the code that was compiled ahead is named, after the file of the bundle that it is for.

/** What the admin's own Node compiled. V8 takes it only from its own version. */
export const codeSuffix = (): string => `.${process.versions.v8}-${process.arch}.code`;

/** What a runner's Node compiled, and so a job's word. An inode's number is used again, but not with the same time. */
export const usersCodeSuffix = (uid: number, { dev, ino, ctimeMs }: Stats): string =>
  `.user-${uid}-node-${dev}-${ino}-${ctimeMs}.code`;
