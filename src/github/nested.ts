import { existsSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import { readText } from "../files";
import type { Unknown } from "../job";
import { isFields } from "../json";

/** An action in a repository: `owner/name/path@ref`. */
interface Use {
  repository: string;
  path: string;
  ref: string;
}

export function parseUse(text: string): Use | undefined {
  const [, repository, path = "", ref] =
    /^(?!\.|\$|docker:)([^/@]+\/[^/@]+)(?:\/([^@]*))?@(.+)$/s.exec(text) ?? [];
  return repository && ref ? { repository, path, ref } : undefined;
}

const showUse = ({ repository, path, ref }: Use): string => `${repository}${path && `/${path}`}@${ref}`;

/** The runner reads an action's keys in any case. */
const member = (value: unknown, key: string): unknown =>
  isFields(value) ? Object.entries(value).find(([name]) => name.toLowerCase() === key)?.[1] : undefined;

/** What the steps of a composite action use. Any other action has none. */
function usesInside(folder: string, { repository, ref, path }: Use): string[] {
  const file = ["action.yml", "action.yaml"]
    .map((name) => join(folder, repository, ref, path, name))
    .find(existsSync);
  const text = file ? readText(file, "the action", "job") : "";
  if (!/composite/i.test(text)) return [];
  const action: unknown = parse(text, { schema: "failsafe", uniqueKeys: false, logLevel: "error" });
  const steps = member(member(action, "runs"), "steps");
  return (Array.isArray(steps) ? steps : [])
    .map((step) => member(step, "uses"))
    .filter((uses) => typeof uses === "string");
}

/**
 * What the job's actions use in turn, at any depth. Their files give the paths, and the images and local actions
 * that they name. A fetched repository that none of them accounts for is listed too, so nothing rests on
 * reading those files exactly as the runner does.
 */
export function nestedActions(
  direct: string[],
  fetched: string[],
  folder: string,
  /** What `$/path` in the job's own steps stands for. */
  own?: Omit<Use, "path">,
): (string | Unknown)[] {
  const nested = new Set<string>();
  const unreadable: Unknown[] = [];
  const reached = new Map<string, Use>();
  const reach = (text: string, within?: Omit<Use, "path">): Use | undefined => {
    const use = text.startsWith("$/") ? within && { ...within, path: text.slice(2) } : parseUse(text);
    // The check refuses a path with `..`, and it must not lead out of the folder here either.
    if (
      use &&
      !showUse(use)
        .split(/[/\\@]/)
        .includes("..")
    )
      reached.set(showUse(use), use);
    return use;
  };
  for (const text of direct) reach(text, own);
  // A Map's loop also visits what is added during it, and each key once.
  for (const [name, use] of reached) {
    try {
      for (const text of usesInside(folder, use)) {
        const inner = reach(text, use);
        const isOwn = text.startsWith("$/") && use.repository === own?.repository && use.ref === own.ref;
        nested.add(inner && !isOwn ? showUse(inner) : text);
      }
    } catch {
      unreadable.push({ unknown: `the action.yml of ${name} cannot be read` });
    }
  }
  const accounted = new Set([...reached.values()].map((use) => showUse({ ...use, path: "" }).toLowerCase()));
  return [...nested, ...fetched.filter((action) => !accounted.has(action.toLowerCase())), ...unreadable];
}
