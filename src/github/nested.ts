import { existsSync } from "node:fs";
import { join } from "node:path";
import { LineCounter } from "yaml";
import { readText } from "../base/files";
import { isFields } from "../base/json";
import { enforce, LIMITS } from "../base/limits";
import type { Unknown } from "../job";
import { parseYaml } from "../policy/parse-yaml";
import { mayNameAnother, staysInQuotes } from "./container";

/** An action in a repository: `owner/name/path@ref`. */
interface Use {
  repository: string;
  path: string;
  ref: string;
}

/** `actions/checkout@v4` or `acme/tools/lint@main`, but not `./lint@v1`, `$/lint@v1` or `docker://node`. */
const REPOSITORY_ACTION = /^(?!\.|\$|docker:)([^/@]+\/[^/@]+)(?:\/([^@]*))?@(.+)$/s;
/** A manifest can say `using: composite` only with that word, or with an escape, as in `"c\x6fmposite"`. */
const MAY_BE_COMPOSITE = /composite|\\/i;

export function parseUse(text: string): Use | undefined {
  const [, repository, path = "", ref] = REPOSITORY_ACTION.exec(text) ?? [];
  return repository && ref ? { repository, path, ref } : undefined;
}

const showUse = ({ repository, path, ref }: Use): string => `${repository}${path && `/${path}`}@${ref}`;

/** Whether any part is `..`, as in `acme/tools/../../x@v1` or `acme/tools@../x`. */
const climbsOut = (use: Use): boolean =>
  showUse(use)
    .split(/[/\\@]/)
    .includes("..");

/** The runner reads an action's keys in any case. */
const member = (value: unknown, key: string): unknown =>
  isFields(value) ? Object.entries(value).find(([name]) => name.toLowerCase() === key)?.[1] : undefined;

function manifestOf(folder: string, { repository, ref, path }: Use): string {
  const file = ["action.yml", "action.yaml"]
    .map((name) => join(folder, repository, ref, path, name))
    .find(existsSync);
  return file ? readText(file, "the action", "job", LIMITS.manifestBytes) : "";
}

/** What the steps of a composite action use. Any other action has none. */
function usesIn(manifest: string): (string | Unknown)[] {
  // Most actions are not composite, and parsing is slow.
  if (!MAY_BE_COMPOSITE.test(manifest)) return [];
  const { document } = parseYaml(manifest, "action.yml", new LineCounter());
  if (document.errors.length > 0) throw new Error("not YAML");
  const action: unknown = document.toJS();
  const steps = member(member(action, "runs"), "steps");
  return (Array.isArray(steps) ? steps : []).flatMap((step): (string | Unknown)[] => {
    const uses = member(step, "uses");
    if (typeof uses !== "string") return [];
    // The job's author can choose what an expression gives, and one can stand for a key or for all of `with`.
    const inputs = member(step, "with") ?? {};
    const entrypoints = Object.entries(isFields(inputs) ? inputs : {}).filter(([key]) =>
      /^entrypoint$|\$\{\{/i.test(key),
    );
    const isHarmless =
      isFields(inputs) &&
      entrypoints.every((entry) => staysInQuotes(entry[1]) && !entry.join().includes("${{"));
    return /^docker:/i.test(uses) && !isHarmless
      ? [uses, mayNameAnother("the entrypoint of a docker:// step")]
      : [uses];
  });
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
): { nested: (string | Unknown)[]; named: string[] } {
  const nested = new Set<string>();
  const unreadable: Unknown[] = [];
  const reached = new Map<string, Use>();
  const reach = (text: string, within?: Omit<Use, "path">): Use | undefined => {
    const use = text.startsWith("$/") ? within && { ...within, path: text.slice(2) } : parseUse(text);
    // The check refuses a path with `..`, and it must not lead out of the folder here either.
    if (use && !climbsOut(use)) reached.set(showUse(use), use);
    return use;
  };
  for (const text of direct) {
    if (!reach(text, own) && text.startsWith("$/"))
      unreadable.push({ unknown: `the job message does not show which commit ${text} is from` });
  }
  let bytes = 0;
  // A Map's loop also visits what is added during it, and each key once.
  for (const [name, use] of reached) {
    try {
      const manifest = manifestOf(folder, use);
      enforce(LIMITS.manifestBytes, (bytes += manifest.length), name);
      for (const text of usesIn(manifest)) {
        if (typeof text !== "string") {
          unreadable.push(text);
          continue;
        }
        const inner = reach(text, use);
        const isOwn = text.startsWith("$/") && use.repository === own?.repository && use.ref === own.ref;
        nested.add(inner && !isOwn ? showUse(inner) : text);
      }
    } catch {
      unreadable.push({ unknown: `the action.yml of ${name} cannot be read` });
    }
  }
  const named = [...reached.values()].map((use) => showUse({ ...use, path: "" }));
  const accounted = new Set(named.map((action) => action.toLowerCase()));
  const others = fetched.filter((action) => !accounted.has(action.toLowerCase()));
  return { nested: [...nested, ...others, ...unreadable], named };
}
