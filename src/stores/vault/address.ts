import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import type { Request } from "../../net/messages";
import type { Settings } from "../../policy/policy";

export type Addresses = [string, ...string[]];

const UNIX = "unix://";
const isSocket = (address: string): boolean => address.startsWith(`${UNIX}/`);
const isHttpUrl = (address: string): boolean => /^https?:\/\//i.test(address) && URL.canParse(address);
const trimmed = (address: string): string => address.replace(/\/+$/, "");

/** As OpenBao's own client reads them: `BAO_X` wins over `VAULT_X`, even when it is empty. */
export function vaultVariable(env: Env, name: string): string | undefined {
  return (env[`BAO_${name}`] ?? env[`VAULT_${name}`]) || undefined;
}

/** Where requests go, in order of preference. */
export function vaultAddresses({ vault }: Settings, env: Env): Addresses {
  const fromEnv = vaultVariable(env, "AGENT_ADDR") ?? vaultVariable(env, "ADDR");
  const [first, ...rest] = (vault?.address ?? (fromEnv ? [fromEnv] : [])).map(trimmed);
  if (!first)
    throw new Fault("policy", "Vault has no address", "Set vault.address in the policy, or VAULT_ADDR.");
  if (!isSocket(first) && !isHttpUrl(first))
    throw new Fault("policy", "VAULT_ADDR is not an https:// or unix:/// URL");
  return [first, ...rest];
}

/** Vault's own address, where requests go to an agent and that is known. It names the server to others. */
export function ownAddress(settings: Settings, env: Env): string {
  const named = [...(settings.vault?.address ?? []), vaultVariable(env, "ADDR") ?? []].flat();
  return trimmed(named.find((address) => !isSocket(address)) ?? vaultAddresses(settings, env)[0]);
}

export function targetOf(address: string, path: string): Pick<Request, "url" | "socketPath"> {
  return isSocket(address)
    ? { url: new URL(`http://localhost${path}`), socketPath: address.slice(UNIX.length) }
    : { url: new URL(`${address}${path}`) };
}
