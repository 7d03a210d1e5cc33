import { join, resolve } from "node:path";
import { dig, digText, isFields, parseJson } from "../../base/json";
import { edit, type Change } from "../../system/change";
import { under } from "../../system/files";
import { readJobsFile } from "../../system/trusted";
import { envFileOf, isTrusted, type Host } from "./runner";

/** What `install` did in one place. */
export interface Entry {
  /** The policy that it was given. 0.2.0 and earlier did not note it. */
  policy?: string;
  /** The id of the runner's user. */
  user?: string;
  /** Whether it set JOBGUARD_POLICY, and what that was. */
  setPolicy?: boolean;
  policyBefore?: string;
  /** The kept hooks that are set elsewhere than in the line that it replaced, by their events. */
  inherited?: Record<string, string>;
}

/** `installed.json`: the places that use this copy of the hook, each by its file of variables. */
export class Registry {
  private readonly users: Record<string, unknown>;
  private readonly path: string;
  private readonly key: string;
  private readonly isBelieved: boolean;

  constructor(host: Host) {
    this.path = under(host.root, join(host.prefix, "installed.json"));
    const users = dig(parseJson(readJobsFile(this.path)?.toString() ?? ""), "users");
    this.users = isFields(users) ? users : {};
    this.key = envFileOf(host)?.slice(host.root ? resolve(host.root).length : 0) ?? "gitlab";
    this.isBelieved = isTrusted(host, this.path);
  }

  get places(): string[] {
    return Object.keys(this.users);
  }

  get hasEntry(): boolean {
    return Object.hasOwn(this.users, this.key);
  }

  /** Under a prefix where a job can write, it says nothing. */
  get entry(): Entry {
    const own = this.isBelieved ? this.users[this.key] : undefined;
    const inherited = dig(own, "inherited");
    return {
      policy: digText(own, "policy"),
      user: digText(own, "user"),
      setPolicy: dig(own, "setPolicy") === true || undefined,
      policyBefore: digText(own, "policyBefore"),
      inherited: isFields(inherited) ? (inherited as Entry["inherited"]) : undefined,
    };
  }

  /** With no entry, the place no longer uses the hook. */
  save(entry: Entry | undefined): Change[] {
    const users = { ...this.users, [this.key]: entry };
    const text = `${JSON.stringify({ version: 1, users }, undefined, 2)}\n`;
    return edit(this.path, Buffer.from(text), "note who uses the hook in");
  }
}
