import { existsSync } from "node:fs";
import { dirname, isAbsolute, join } from "node:path";
import { causeOf } from "../base/fault";
import type { Env } from "../base/files";
import { digText } from "../base/json";
import type { Plan } from "../job";
import { actionsIn, withCommits } from "./fetched";
import type { Message } from "./message";
import { nestedActions, parseUse } from "./nested";

type Downloads = Required<Pick<Plan, "fetched" | "nested">>;

const unknownDownloads = (unknown: string): Downloads => ({ fetched: { unknown }, nested: [{ unknown }] });

/** The part of a plan that comes from what the runner has downloaded. */
export function downloadsOf(actions: Plan["actions"], message: Message | undefined, env: Env): Downloads {
  const { RUNNER_TEMP: temp = "" } = env;
  if (!isAbsolute(temp)) return unknownDownloads("RUNNER_TEMP does not lead to the runner's work folder");
  const folder = join(dirname(temp), "_actions");
  const direct = actions.filter((action) => typeof action === "string");
  const needsFolder = direct.some((action) => action.startsWith("$/") || parseUse(action));
  let found: string[];
  try {
    found = needsFolder || existsSync(folder) ? actionsIn(folder) : [];
  } catch (error) {
    return unknownDownloads(`cannot read the runner's folder of actions: ${causeOf(error)}`);
  }
  const context = message?.contextEntries("job");
  const [repository, ref] = [digText(context, "workflow_repository"), digText(context, "workflow_sha")];
  const { nested, named } = nestedActions(
    direct,
    found,
    folder,
    repository && ref ? { repository, ref } : undefined,
  );
  // The folder of the branch `v1/x` is inside that of the tag `v1`, where the listing does not look.
  const inside = named.filter((action) => found.some((other) => action.startsWith(`${other}/`)));
  return { fetched: withCommits([...new Set([...found, ...inside])], message?.later ?? ""), nested };
}
