import { ORIGINS, type Origin } from "../../job";
import { digestOf, UNREAD } from "../../policy/digest";
import type { PolicyFile } from "../../policy/load";
import type { Policy } from "../../policy/policy";

/** For one include from Vault, the text that a job of each origin gets, where that was read. */
export type Documents = Partial<Record<Origin, string>>;

export const forEachOrigin = (text: string): Documents =>
  Object.fromEntries(ORIGINS.map((origin) => [origin, text]));

/** What jobs log as their `policy`. */
export interface Digests {
  /** That of an internal job. */
  policy: string;
  /** Only if they differ. */
  origins?: Record<string, string>;
}

function digestsOf({ contents }: PolicyFile, read: Documents[]): Digests | undefined {
  if (!contents) return undefined;
  const digestFor = (origin: Origin): string => {
    const texts = read.flatMap((documents) => documents[origin] ?? []);
    return digestOf({ ...contents, documents: texts.length === read.length ? texts : undefined });
  };
  const policy = digestFor("internal");
  const isShared = read.every((documents) =>
    ORIGINS.every((origin) => documents[origin] === documents.internal),
  );
  if (isShared) return { policy };
  return { policy, origins: Object.fromEntries(ORIGINS.map((origin) => [origin, digestFor(origin)])) };
}

/** Adds the included rules of every origin. Gives a way to the digests, which take time for a large policy. */
export async function includeAll(
  file: PolicyFile,
  policy: Policy,
  documentsAt: (place: string) => Promise<Documents>,
): Promise<() => Digests | undefined> {
  const read: Documents[] = [];
  await file.include(policy, async (place) => {
    const documents = await documentsAt(place);
    read.push(documents);
    return [...new Set(Object.values(documents))];
  });
  return () => digestsOf(file, read);
}

export function showDigests({ policy, origins }: Digests): string {
  const shown = origins
    ? Object.entries(origins).map(([origin, digest]) => `${digest} for ${origin}`)
    : [policy];
  const isPartial = Object.values(origins ?? [policy]).some((digest) => digest.endsWith(UNREAD));
  const caveat = `. A document in Vault was not read, so a job that reads it logs a hash in place of "${UNREAD}"`;
  return shown.join(", ") + (isPartial ? caveat : "");
}
