import { existsSync } from "node:fs";
import {
  ACCESSOR_VARIABLE,
  GITHUB_ISSUER,
  policyName,
  setupScript,
  setupWrites,
  type Setup,
} from "../admin/vault-setup";
import { Fault } from "../fault";
import { readText, writeAll, type Env } from "../files";
import { credentialPath } from "../identity/credential";
import { keyId, parseRunnerKey, publicPem, tidyPem } from "../identity/runner-key";
import { dig, digList, digText } from "../json";
import { referencesOf } from "../policy/lint";
import type { Policy } from "../policy/policy";
import { fill } from "../secrets/path";
import { splitKey } from "../secrets/reference";
import { expectOk, type Session } from "../stores/vault/client";
import { audienceOf, authMount } from "../stores/vault/login";
import { apiPath, kvMountOf, type Mount } from "../stores/vault/store";
import { count } from "../text";
import {
  collect,
  JSON_FLAG,
  note,
  personalSession,
  personalToken,
  POLICY_FLAG,
  policyPath,
  say,
  sayJson,
  type Register,
} from "./context";
import { PolicyFile } from "../policy/load";

interface Options {
  policy?: string;
  kvMount?: string;
  publicKey?: string[];
  retireKey?: string[];
  oidc?: boolean;
  issuer?: string;
  ownerId?: string[];
  issuerCa?: string;
  print?: boolean;
  json?: boolean;
}

interface Planned extends Setup {
  /** The mounts to enable. */
  missing: string[];
  changes: string[];
}

const ADMIN = "VAULT_TOKEN must be an admin's.";

function readPublicKey(path: string): string {
  const text = tidyPem(readText(path, "the public key", "key"));
  try {
    return publicPem(text);
  } catch {
    throw new Fault("key", `${path} is not a PEM key`);
  }
}

const trustedBy = (config: unknown): string[] =>
  digList(config, "jwt_validation_pubkeys").map((pem) => publicPem(String(pem)));

/** Keys that Vault has stay, so that a run on one runner does not lock out the others. */
function keysFor(policy: Policy, options: Options, config: unknown): string[] {
  const own = credentialPath(policy) ?? "";
  const given =
    options.publicKey?.map(readPublicKey) ??
    (existsSync(own) ? [publicPem(parseRunnerKey(readText(own, "the key", "key")).key)] : []);
  const retired = (options.retireKey ?? []).map(readPublicKey);
  if (config && retired.some((key) => !trustedBy(config).includes(key)))
    throw new Fault("key", "Vault does not have the key that --retire-key names");
  const keys = [...new Set([...trustedBy(config), ...given])].filter((key) => !retired.includes(key));
  if (keys.length === 0)
    throw new Fault(
      "key",
      "the pool would have no public key",
      "Run `jobguard keygen`, or give --public-key.",
    );
  return keys;
}

function mountOf(path: string, mounts: unknown, kvMount: string): Mount {
  const known = Object.keys(mounts ?? {}).find((mount) => path.startsWith(mount));
  if (known)
    return { path: known.slice(0, -1), kv: digText(mounts, known, "options", "version") === "2" ? "2" : "1" };
  return { path: path.startsWith(`${kvMount}/`) ? kvMount : (path.split("/")[0] ?? ""), kv: "2" };
}

/** Without a session, as for `--print` on a laptop, the plan assumes a new pool on KV v2. */
async function plan(
  policy: Policy,
  options: Options,
  env: Env,
  session: Session | undefined,
): Promise<Planned> {
  const { pool } = policy;
  const { method = "runner-key" } = policy.vault?.auth ?? {};
  if (!pool) throw new Fault("policy", "the policy names no pool");
  if (method !== "runner-key" && method !== "oidc")
    throw new Fault(
      "policy",
      `vault setup is for the runner key and OIDC, but the policy's method is ${method}`,
    );
  const oidc = method === "oidc" || options.oidc === true;
  const mount = `${authMount(policy)}${oidc && method !== "oidc" ? "-oidc" : ""}`;
  const read = async (path: string): Promise<unknown> => {
    const answer = await session?.("GET", path);
    return !answer || answer.status === 404
      ? undefined
      : expectOk(answer, `read ${path}`, "store", ADMIN).body.data;
  };
  const [mounts, auths] = await Promise.all([read("sys/mounts"), read("sys/auth")]);
  const earlier = [
    `auth/${mount}/config`,
    `auth/${mount}/role/build`,
    `sys/policies/acl/${policyName(mount, "build")}`,
  ];
  const [config, role, grants] = dig(auths, `${mount}/`) ? await Promise.all(earlier.map(read)) : [];
  // A later run, from another shell or without the first one's flags, must not lock the pool out.
  const mountInUse = /^path "(.+?)(?:\/data)?\/repos\/\{\{/m.exec(digText(grants, "policy") ?? "")?.[1];
  const kvMount = (options.kvMount ?? policy.vault?.mount ?? mountInUse ?? "secret").replace(/\/$/, "");
  if (!/^[\w-][\w./-]*$/.test(kvMount)) throw new Fault("usage", `${kvMount} is not a mount's path`);
  const audiences = [...new Set([...digList(role, "bound_audiences").map(String), audienceOf(policy, env)])];
  if (oidc ? digList(config, "jwt_validation_pubkeys").length > 0 : digText(config, "oidc_discovery_url")) {
    throw new Fault(
      "policy",
      `${mount} serves the other login method, and its runners would be locked out`,
      "Set another vault.auth.mount.",
    );
  }

  const values = [
    ...(policy.include ?? []),
    ...(policy.chat ?? []).flatMap(({ slack, webhook, token }) => [slack, webhook, token]),
  ];
  const places = values.flatMap((value) =>
    typeof value === "object" && value.vault
      ? splitKey(fill(value.vault, { origin: "unknown" }, pool)).path
      : [],
  );
  const layout = {
    ...{ kvMount, pool, oidc, accessor: ACCESSOR_VARIABLE, nestedGroups: policy.gitlab !== undefined },
    kvVersion: mountOf(`${kvMount}/`, mounts, kvMount).kv ?? "2",
    guardPaths: [...new Set(places.map((path) => apiPath(mountOf(path, mounts, kvMount), path)))],
  };
  const trust = oidc
    ? {
        issuer: options.issuer ?? digText(config, "oidc_discovery_url") ?? GITHUB_ISSUER,
        ca: options.issuerCa
          ? readText(options.issuerCa, "the CA", "usage")
          : digText(config, "oidc_discovery_ca_pem"),
        owners: options.ownerId,
      }
    : { keys: keysFor(policy, options, config) };
  const missing = [
    ...(dig(mounts, `${kvMount}/`) ? [] : [`sys/mounts/${kvMount}`]),
    ...(dig(auths, `${mount}/`) ? [] : [`sys/auth/${mount}`]),
  ];
  const [before, after] = [trustedBy(config), trust.keys ?? []];
  const changes = [
    ...after.filter((key) => !before.includes(key)).map((key) => `Added key ${keyId(key)}.`),
    ...before.filter((key) => !after.includes(key)).map((key) => `Retired key ${keyId(key)}.`),
    ...(mountInUse && mountInUse !== kvMount
      ? [`The pool now reads ${kvMount}/, and no longer ${mountInUse}/.`]
      : []),
  ];
  return { policy, layout, authMount: mount, audiences, trust, missing, changes };
}

async function apply(session: Session, setup: Planned): Promise<string[]> {
  for (const path of setup.missing) {
    const kind = path.startsWith("sys/auth") ? { type: "jwt" } : { type: "kv", options: { version: "2" } };
    expectOk(await session("POST", path, kind), `enable ${path}`, "store", ADMIN);
  }
  const accessor = digText(
    (await session("GET", "sys/auth")).body,
    "data",
    `${setup.authMount}/`,
    "accessor",
  );
  if (!accessor)
    throw new Fault("store", `Vault does not list the mount ${setup.authMount}`, "Run this again.");
  const writes = setupWrites({ ...setup, layout: { ...setup.layout, accessor } });
  for (const [path, body] of writes)
    expectOk(await session("POST", path, body), `write ${path}`, "store", ADMIN);
  return [...setup.missing, ...writes.map(([path]) => path)];
}

function advice({ policy, layout, authMount: mount, trust, changes }: Planned): string[] {
  const { kvMount } = layout;
  const outside = referencesOf(policy).filter(
    ({ store, path }) =>
      store === "vault" && !["repos", "pools"].some((top) => path.startsWith(`${kvMount}/${top}/`)),
  );
  return [
    ...changes,
    "keys" in trust
      ? `${mount} trusts ${count(trust.keys.length, "key")}.`
      : `${mount} trusts ${trust.issuer}.`,
    ...(mount === authMount(policy)
      ? []
      : [`To use it, set method: oidc and mount: ${mount} under vault.auth.`]),
    ...(kvMount === kvMountOf(policy.vault)
      ? []
      : [`For approvals and run keys, set vault.mount: ${kvMount} in the policy.`]),
    ...[
      ...new Set(
        outside.map(
          ({ path }) =>
            `${path} is outside the layout. Grant it in a Vault policy named ${mount}-TIER-extra.`,
        ),
      ),
    ],
  ];
}

export const vaultSetup: Register = (program, { env }) => {
  program
    .command("vault")
    .description("prepare Vault")
    .command("setup")
    .description("create the pool's login mount, keys, roles and policies, with an admin's VAULT_TOKEN")
    .option(...POLICY_FLAG)
    .option(
      "--kv-mount <path>",
      "the KV mount (default: the policy's vault.mount, else as before, else secret)",
    )
    .option("--public-key <file>", "add this key, and not the policy's own; may be repeated", collect)
    .option("--retire-key <file>", "remove this key; may be repeated", collect)
    .option("--oidc", "trust GitHub's own tokens, and not a runner key")
    .option("--issuer <url>", `the issuer of those tokens (default: as before, else ${GITHUB_ISSUER})`)
    .option(
      "--owner-id <id>",
      "the owner whose tokens count, and not the policy's repositories; may be repeated",
      collect,
    )
    .option("--issuer-ca <file>", "the CA of that issuer")
    .option("--print", "show the same as vault commands, and change nothing")
    .option(...JSON_FLAG)
    .action(async (options: Options) => {
      const file = new PolicyFile(policyPath(env, options.policy));
      const policy = file.validate();
      // Rules in Vault may not exist before this has run, and must not widen what Vault trusts.
      await file.include(policy, () => Promise.resolve(undefined));
      const session = options.print && !personalToken(env) ? undefined : personalSession(policy, env);
      const setup = await plan(policy, options, env, session);
      if (!session)
        note(
          "warning: with no VAULT_TOKEN this assumes KV v2, and the script replaces any keys that the mount has.",
        );
      if (options.print || !session) return writeAll(1, `${setupScript(setup)}\n`);
      const written = await apply(session, setup);
      if (options.json) sayJson({ written, notes: advice(setup) });
      else say(...written.map((path) => `wrote ${path}`), ...advice(setup));
    });
};
