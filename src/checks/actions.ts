import type { Plan } from "../job";
import { anyRepositoryCase, compilePatterns } from "../policy/pattern";

/** An action is `owner/repo[/path]@ref`, `./path` or `docker://image`. A pattern with no `@` takes any ref. */
export function checkActions(allow: string[], pinned: boolean, actions: Plan["actions"]): string[] {
  const listed = compilePatterns(allow, anyRepositoryCase);
  return actions.flatMap((action) => {
    if (typeof action !== "string") return `an action is unknown: ${action.unknown}`;
    // `..` would lead out of the folder that a pattern names.
    if (/(?:^|[/\\])\.\.(?:[/\\@]|$)/.test(action)) return `${action} has .. in its path`;
    const local = action.startsWith("./");
    const [name = "", ...ref] = local ? [action] : action.split("@");
    if (ref.length > 1 || !listed(action, name)) return `${action} is not on the list`;
    const commit = action.startsWith("docker://")
      ? /^sha256:[0-9a-f]{64}$/
      : /^(?:[0-9a-f]{40}|[0-9a-f]{64})$/;
    return pinned && !local && !commit.test(ref.join("@"))
      ? `${action} is not pinned by a full commit id or digest`
      : [];
  });
}
