import type { Fields } from "../../base/json";

// How a pool's objects in Vault say whose they are: a mount in its description, and a policy in its first line.
// A role is the pool's if it has the policy of its own name.

export interface Owner {
  pool: string;
  /** The login mount, for a policy that belongs to one. */
  mount?: string;
}

export const markOf = ({ pool, mount }: Owner): string =>
  `jobguard 1: pool ${pool}${mount ? ` at auth/${mount}` : ""}`;

export const marked = (owner: Owner, policy: string): string => `# ${markOf(owner)}\n${policy}`;

/** Captures the pool and the mount of `# jobguard 1: pool builders at auth/jobguard-builders`. */
const MARK = /^(?:# )?jobguard \d+: pool (\S+)(?: at auth\/(\S+))?/;

export function ownerIn(text: string | undefined): Owner | undefined {
  const [, pool, mount] = MARK.exec(text ?? "") ?? [];
  return pool ? { pool, mount } : undefined;
}

export const policyName = (authMount: string, role: string): string =>
  `${authMount.replaceAll("/", "-")}-${role}`;

export const POLICIES = "sys/policies/acl/";

export type Write = [path: string, body: Fields];
