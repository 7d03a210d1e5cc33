import { Fault } from "../../base/fault";
import { splitKey } from "../../secrets/reference";
import type { VaultStore } from "./store";

/** The text that a setting keeps in Vault, at `path#key`. */
export async function readVaultText(store: VaultStore, place: string, defaultKey: string): Promise<string> {
  const { path, key = defaultKey } = splitKey(place);
  const text = (await store.read({ path }))[key];
  if (typeof text === "string") return text;
  throw new Fault("store", `${path} has no text under the key "${key}"`);
}
