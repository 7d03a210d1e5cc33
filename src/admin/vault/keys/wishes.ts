import { Fault } from "../../../base/fault";
import type { Settings } from "../../../policy/policy";
import { methodOf } from "../../../stores/vault/applicant";
import { hostsKey, idsOf, keysInFile, keysInFolder, type NamedKey } from "./files";

export interface KeyOptions {
  publicKey?: string[];
  retireKey?: string[];
  keys?: string;
  rotate?: boolean;
}

/** What a run is asked to do to the pool's keys. The files are read once, however often it plans. */
export interface KeyWishes {
  named: NamedKey[];
  /** The whole set. */
  folder?: NamedKey[];
  /** This host's runner key, if no flag names any. */
  own?: NamedKey;
  /** Ids. */
  retire: string[];
  rotate: boolean;
  /** The result must be the same on any day. */
  isUndated?: boolean;
}

export const NO_WISHES: KeyWishes = { named: [], retire: [], rotate: false };

export function keyWishes(settings: Settings, options: KeyOptions & { oidc?: boolean }): KeyWishes {
  const { publicKey, retireKey = [], keys, rotate = false } = options;
  const method = options.oidc ? "oidc" : methodOf(settings);
  if (rotate && method !== "transit")
    throw new Fault(
      "usage",
      `--rotate is for the transit login, but the method is ${method}`,
      "To replace a runner key, add the new one, and then retire the old.",
    );
  if (method === "oidc" && (keys !== undefined || retireKey.length > 0))
    throw new Fault("usage", "a pool that logs in with OIDC has no keys");
  if (method === "oidc") return NO_WISHES;
  return {
    named: (publicKey ?? []).flatMap((path) => keysInFile(path)),
    folder: keys === undefined ? undefined : keysInFolder(keys),
    own: method === "runner-key" && !publicKey && keys === undefined ? hostsKey(settings) : undefined,
    retire: retireKey.flatMap(idsOf),
    rotate,
  };
}
