import { Fault } from "../../../base/fault";
import { dig, digList } from "../../../base/json";
import type { Settings } from "../../../policy/policy";
import { authMount } from "../../../stores/vault/login";
import type { Browser } from "../browser";
import { Forbidden, ifAllowed } from "../refusals";
import { hostsKey } from "./files";
import { trustedBy } from "./record";

/** Whoever checks need not be able to read the key. `doctor` tells whether the runner can. */
function ownId(settings: Settings): string | undefined {
  try {
    return hostsKey(settings)?.id;
  } catch (error) {
    if (error instanceof Fault) return undefined;
    throw error;
  }
}

/** For `check --vault`: the pool must trust some key, and on a host that host's. */
export async function runnerKeyFindings(
  settings: Settings,
  browser: Browser,
): Promise<{ level: "error" | "warning"; message: string }[]> {
  const mount = authMount(settings);
  const isEnabled = dig(await browser.read("sys/auth"), `${mount}/`);
  const config = isEnabled && (await ifAllowed(browser.read(`auth/${mount}/config`)));
  if (config instanceof Forbidden)
    return [
      { level: "warning", message: `the pool's keys are not checked: ${config.message}. ${config.hint}` },
    ];
  if (digList(config, "jwt_validation_pubkeys").length === 0) return [];
  const [trusted, own] = [trustedBy(config), ownId(settings)];
  if (own ? trusted.has(own) : trusted.size > 0) return [];
  const what = own ? `does not trust this host's key ${own}` : "trusts no key";
  return [{ level: "error", message: `${mount} ${what}. See \`jobguard vault keys\`` }];
}
