import { readdirSync } from "node:fs";
import { join, resolve } from "node:path";
import type { ConnectionOptions } from "node:tls";
import { parseDuration } from "../../duration";
import { Fault } from "../../fault";
import { readText, type Env } from "../../files";
import type { Route } from "../../net/http";
import type { Settings } from "../../policy/policy";
import { localValue } from "../../policy/values";

export interface Connection {
  /** Base URLs with no final slash, in order of preference. */
  addresses: [string, ...string[]];
  route: Route;
  headers: Record<string, string>;
  namespace?: string;
  ca?: string;
  maxRetries?: number;
}

/** As OpenBao's own client reads them: `BAO_X` wins over `VAULT_X`, even when it is empty. */
export function vaultVariable(env: Env, name: string): string | undefined {
  return (env[`BAO_${name}`] ?? env[`VAULT_${name}`]) || undefined;
}

function parsed<T>(
  env: Env,
  name: string,
  expected: string,
  parse: (text: string) => T | undefined,
): T | undefined {
  const text = vaultVariable(env, name);
  const value = text === undefined ? undefined : parse(text);
  if (text !== undefined && value === undefined)
    throw new Fault("policy", `VAULT_${name} must be ${expected}`);
  return value;
}

const asBoolean = (text: string): boolean | undefined =>
  /^(?:1|t|true)$/i.test(text) ? true : /^(?:0|f|false)$/i.test(text) ? false : undefined;

function readPem(path: string): string {
  const text = readText(path, "the certificate or key", "policy");
  if (!text.includes("-----BEGIN ")) throw new Fault("policy", `${path} is not a PEM file`);
  return text;
}

function tlsOptions({ vault = {}, folder }: Settings, env: Env): ConnectionOptions & { ca?: string } {
  const pem = (setting: string | undefined, name: string): string | undefined => {
    const path = setting ?? vaultVariable(env, name);
    return path ? readPem(resolve(folder, path)) : vaultVariable(env, `${name}_BYTES`);
  };
  const caPath = vault.ca_cert ? undefined : vaultVariable(env, "CAPATH");
  const caFolder = caPath && resolve(folder, caPath);
  const more = caFolder
    ? readdirSync(caFolder)
        .filter((name) => !name.startsWith("."))
        .map((name) => readPem(join(caFolder, name)))
    : [];
  const cert = pem(vault.client_cert, "CLIENT_CERT");
  const key = pem(vault.client_key, "CLIENT_KEY");
  if (!cert !== !key) throw new Fault("policy", "a client certificate needs both client_cert and client_key");
  const servername = vault.tls_server_name ?? vaultVariable(env, "TLS_SERVER_NAME");
  return {
    ca: [pem(vault.ca_cert, "CACERT"), ...more].filter(Boolean).join("\n") || undefined,
    cert,
    key,
    ...(servername && { servername }),
    // A policy that names its CA means it, whatever the runner's environment says.
    rejectUnauthorized:
      vault.ca_cert !== undefined || !parsed(env, "SKIP_VERIFY", "true or false", asBoolean),
  };
}

export function vaultAddresses({ vault }: Settings, env: Env): Connection["addresses"] {
  const fromEnv = vaultVariable(env, "AGENT_ADDR") ?? vaultVariable(env, "ADDR");
  const [first, ...rest] = (vault?.address ?? (fromEnv ? [fromEnv] : [])).map((address) =>
    address.replace(/\/+$/, ""),
  );
  if (!first)
    throw new Fault("policy", "Vault has no address", "Set vault.address in the policy, or VAULT_ADDR.");
  if (!/^https?:\/\//i.test(first) || !URL.canParse(first))
    throw new Fault("policy", "VAULT_ADDR is not an https:// URL");
  return [first, ...rest];
}

/** The policy's settings, else the variables that Vault's own client reads. */
export function vaultConnection(settings: Settings, env: Env): Connection {
  const { vault = {}, folder } = settings;
  const addresses = vaultAddresses(settings, env);
  const tls = tlsOptions(settings, env);
  const timeout = parsed(env, "CLIENT_TIMEOUT", "a duration", (text) =>
    parseDuration(/^\d+$/.test(text) ? `${text}s` : text),
  );
  return {
    addresses,
    route: {
      env,
      tls,
      allowHttp: vault.allow_http,
      proxy: vaultVariable(env, "PROXY_ADDR") ?? vaultVariable(env, "HTTP_PROXY"),
      timeout: timeout || (addresses.length > 1 ? 5000 : undefined),
    },
    headers: Object.fromEntries(
      Object.entries(vault.headers ?? {}).map(([name, value]) => [name, localValue(value, folder, env)]),
    ),
    namespace: vault.namespace ?? vaultVariable(env, "NAMESPACE"),
    ca: tls.ca,
    maxRetries: parsed(env, "MAX_RETRIES", "a number", (text) =>
      /^\d+$/.test(text) ? Number(text) : undefined,
    ),
  };
}
