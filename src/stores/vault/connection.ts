import { existsSync, readdirSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { parseDuration } from "../../base/duration";
import { causeOf, Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import type { Route, TlsSettings } from "../../net/messages";
import { settingPem } from "../../policy/pem";
import type { Settings } from "../../policy/policy";
import { localValue } from "../../policy/values";
import { vaultAddresses, vaultVariable, type Addresses } from "./address";

export interface Connection {
  /** Base URLs with no final slash, in order of preference. */
  addresses: Addresses;
  route: Route;
  headers: Record<string, string>;
  namespace?: string;
  ca?: string;
  maxRetries?: number;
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

/** Hidden entries are the inner workings of a mounted Secret or ConfigMap. */
function pemsUnder(settings: Settings, path: string): string[] {
  try {
    if (!statSync(path).isDirectory()) return [settingPem(settings, path)];
    const names = readdirSync(path).filter((name) => !name.startsWith("."));
    return names.flatMap((name) => pemsUnder(settings, join(path, name)));
  } catch (error) {
    throw error instanceof Fault
      ? error
      : new Fault("policy", `cannot read ${path} of VAULT_CAPATH: ${causeOf(error)}`);
  }
}

/**
 * The key of a host's `cert` login is on no admin's machine, and `consume_key` takes it from the host before the job's
 * token is revoked. A request that has a token can do without it.
 */
function lacksHostKey({ vault = {}, folder, copies }: Settings): boolean {
  const path = vault.auth?.host?.method === "cert" && vault.client_key && resolve(folder, vault.client_key);
  return Boolean(path && !copies?.has(path) && !existsSync(path));
}

function tlsOptions(settings: Settings, env: Env): TlsSettings & { ca?: string } {
  const { vault = {}, folder } = settings;
  const pem = (setting: string | undefined, name: string): string | undefined => {
    const path = setting ?? vaultVariable(env, name);
    return path ? settingPem(settings, path) : vaultVariable(env, `${name}_BYTES`);
  };
  const caPath = vault.ca_cert ? undefined : vaultVariable(env, "CAPATH");
  const more = caPath ? pemsUnder(settings, resolve(folder, caPath)) : [];
  const { client_cert, client_key } = lacksHostKey(settings) ? {} : vault;
  const cert = pem(client_cert, "CLIENT_CERT");
  const key = pem(client_key, "CLIENT_KEY");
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

/** The policy's settings, else the variables that Vault's own client reads. */
export function vaultConnection(settings: Settings, env: Env): Connection {
  const { vault = {} } = settings;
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
      http2: true,
      allowHttp: vault.allow_http,
      proxy: vaultVariable(env, "PROXY_ADDR") ?? vaultVariable(env, "HTTP_PROXY"),
      timeout: timeout || (addresses.length > 1 ? 5000 : undefined),
    },
    headers: Object.fromEntries(
      Object.entries(vault.headers ?? {}).map(([name, value]) => [name, localValue(value, settings, env)]),
    ),
    namespace: vault.namespace ?? vaultVariable(env, "NAMESPACE"),
    ca: tls.ca,
    maxRetries: parsed(env, "MAX_RETRIES", "a number", (text) =>
      /^\d+$/.test(text) ? Number(text) : undefined,
    ),
  };
}
