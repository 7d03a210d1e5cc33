import { Fault } from "../../../base/fault";
import { inert, inertJson } from "../../../base/text";
import { permits } from "../acl";

export interface Right {
  path: string;
  capabilities: string[];
  /** What it is for. */
  why: string;
}

/** A final `*`, a `+` segment or `{{`. */
const POLICY_SYNTAX = /\*$|(?:^|\/)\+(?:\/|$)|\{\{/;

/** For a path that the policy or Vault gave, and that must open nothing but itself. */
export function exactly(path: string): string {
  if (!POLICY_SYNTAX.test(path)) return path;
  throw new Fault("policy", `${path} cannot be granted: Vault would read it as a pattern`);
}

const ORDER = ["create", "read", "update", "delete", "list", "sudo", "deny"];

/** A Vault policy while it is put together. It takes no right that it already gives. */
export class Rights {
  private readonly byPath = new Map<string, Right>();

  get all(): Right[] {
    return [...this.byPath.values()];
  }

  gives(path: string, capability: string): boolean {
    const rules = this.all.map(({ path, capabilities }): [string, string[]] => [path, capabilities]);
    return permits(rules, path, capability);
  }

  /** Vault goes by the most exact path alone, so that one also gets what a wider one gave. */
  add(why: string, path: string, ...wanted: string[]): void {
    if (wanted.every((each) => this.gives(path, each))) return;
    this.only(why, path, ...ORDER.filter((each) => wanted.includes(each) || this.gives(path, each)));
  }

  /** Takes the path out of any wider one. */
  only(why: string, path: string, ...capabilities: string[]): void {
    this.byPath.set(path, { why, ...this.byPath.get(path), path, capabilities });
  }
}

export const comment = (text: string): string => `# ${inert(text)}`;

export function policyText(head: string[], rights: Right[]): string {
  const groups = [...new Set(rights.map(({ why }) => why))].map((why) => [
    comment(why),
    ...rights
      .filter((right) => right.why === why)
      .map(
        ({ path, capabilities }) =>
          `path ${inertJson(JSON.stringify(path))} { capabilities = ["${capabilities.join('", "')}"] }`,
      ),
  ]);
  return `${[head.map(comment), ...groups].map((lines) => lines.join("\n")).join("\n\n")}\n`;
}
