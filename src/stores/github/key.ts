import { createPrivateKey, type KeyObject } from "node:crypto";
import { Fault } from "../../base/fault";
import { tidyPem } from "../../identity/runner-key";
import { APP_KEY } from "../../policy/needs";
import type { Settings } from "../../policy/policy";
import { localValue } from "../../policy/values";
import { fetchSecrets } from "../../secrets/fetch";
import { fill } from "../../secrets/path";
import { splitKey, STORES, type Reference } from "../../secrets/reference";
import { cloudStores } from "../clouds";
import type { CloudContext } from "../federation";
import type { Session } from "../vault/client";
import { VaultStore } from "../vault/store";

/** The store and the path of the App's key, unless that is in a file or a variable. */
export function keyReference({ github, pool }: Settings): Reference | undefined {
  const store = STORES.find((each) => github?.app.key[each]);
  if (!store) return undefined;
  const { path, key } = splitKey(fill(github?.app.key[store] ?? "", { origin: "internal" }, pool));
  return { store, path, key: key ?? (store === "vault" ? APP_KEY : undefined) };
}

function parseKey(text: string): KeyObject {
  const pem = text.includes("-----BEGIN") ? text : Buffer.from(text, "base64").toString();
  try {
    const key = createPrivateKey(tidyPem(pem));
    if (key.asymmetricKeyType === "rsa") return key;
  } catch {
    // OpenSSL's own words would not help, and could quote the key.
  }
  throw new Fault(
    "key",
    "the GitHub App's key is not an RSA private key, as PEM or as base64 of that",
    "Use the .pem file from the App's settings.",
  );
}

/** `session` is the guard's own, and is used only for a key in Vault. */
export async function readAppKey(context: CloudContext, session: () => Session): Promise<KeyObject> {
  const { settings, env } = context;
  const reference = keyReference(settings);
  if (!reference) return parseKey(localValue(settings.github?.app.key ?? "", settings, env));
  const clouds = cloudStores(context);
  const [key] = await fetchSecrets({ "the GitHub App's key": reference }, (name) =>
    name === "aws" || name === "azure"
      ? clouds[name]()
      : Promise.resolve(new VaultStore(session(), settings.vault)),
  );
  return parseKey(key?.value.toString() ?? "");
}
