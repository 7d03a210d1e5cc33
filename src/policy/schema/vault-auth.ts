import * as v from "valibot";
import { described, flag, mapping, refine, scalar, text } from "./basics";

/** `secret` or `teams/kv`. No segment is empty or starts with a dot, so `kv/../sys` is refused. */
const MOUNT_PATH = /^[\w-][\w.-]*(?:\/[\w-][\w.-]*)*$/;

export const mount = v.pipe(
  text,
  v.transform((path) => path.replace(/\/$/, "")),
  refine((path) => (MOUNT_PATH.test(path) ? undefined : "must be a mount's path, such as secret")),
);

const hostEntries = mapping({
  method: v.picklist(["kubernetes", "approle", "jwt", "cert", "aws"]),
  role: described("The hosts' role in Vault.", scalar),
  role_id: described("With approle, in place of role.", scalar),
  key: described("The file with the host's token or secret id.", text),
  mount: described("The default is the method's name.", mount),
  server_id: described(
    "With aws: the mount's iam_server_id_header_value.",
    v.pipe(text, v.regex(/^[!-~]+$/, "may hold only ASCII letters, digits and punctuation")),
  ),
  region: described(
    "With aws: the mount's sts_region. The default is the global STS.",
    v.pipe(text, v.regex(/^[a-z\d-]+$/, "must be an AWS region, such as eu-west-1")),
  ),
});

export type HostAuth = v.InferOutput<typeof hostEntries>;

function hostMistake({ method, role, role_id, key, server_id, region }: HostAuth): string | undefined {
  if ((method === "approle") !== (role_id !== undefined))
    return "needs role_id with method approle, and only then";
  if (method !== "aws" && (server_id ?? region))
    return `has ${server_id ? "server_id" : "region"}, which only method aws takes`;
  switch (method) {
    case "approle":
      if (role) return "has role, but method approle finds the role by its role_id";
      return key ? undefined : "needs key:, the file that holds the secret id";
    case "kubernetes":
      return role ? undefined : "needs role:, the hosts' role in Vault";
    case "jwt":
      return key ? undefined : "needs key:, the file that holds the host's JWT";
    case "cert":
      return key && "has key, but method cert uses vault.client_cert and vault.client_key";
    case "aws":
      return key && "has key, but method aws finds the host's credentials by itself";
  }
}

const authEntries = mapping({
  method: v.optional(v.picklist(["runner-key", "transit", "oidc", "kubernetes", "approle", "token"])),
  host: described(
    "With method transit: how the host logs in, to have Vault sign for the job.",
    v.pipe(hostEntries, refine(hostMistake)),
  ),
  key: described("The file with the runner key, or with the other methods' token or secret id.", text),
  consume_key: described(
    "Delete that file, or the host's credential, before any step runs, whatever the verdict.",
    flag,
  ),
  mount: v.optional(mount),
  role: v.optional(scalar),
  role_id: v.optional(scalar),
  audience: v.optional(text),
});

type Auth = v.InferOutput<typeof authEntries>;

function transitMistake({ host, key, role_id, consume_key }: Auth): string | undefined {
  if (!host) return "needs host: with method transit, to say how the host logs in";
  if (key ?? role_id) return `has ${key ? "key" : "role_id"}, which with method transit belongs under host:`;
  if (!consume_key || host.key || host.method === "cert") return undefined;
  return host.method === "aws"
    ? "has consume_key, but the host's method aws has no file to delete. Steps can ask AWS for the same credentials"
    : "has consume_key but no host.key. The pod's usual token cannot be deleted, so name a copy of a projected one";
}

function authMistake(given: Auth): string | undefined {
  const { method = "runner-key", host, role_id, key, consume_key } = given;
  if (method === "transit") return transitMistake(given);
  if (host) return "has host:, which needs method: transit";
  if ((method === "approle") !== (role_id !== undefined))
    return "needs role_id with method approle, and only then";
  if (method === "approle" && !key) return "needs key:, the file that holds the secret id";
  return consume_key && !key && method !== "runner-key" ? "has consume_key but no key" : undefined;
}

export const auth = v.pipe(authEntries, refine(authMistake));

/** What is wrong between `auth` and the settings beside it. */
export function loginMistake(vault: {
  auth?: Auth;
  grants?: string;
  client_key?: string;
}): string | undefined {
  const { method = "runner-key", role, host, consume_key } = vault.auth ?? {};
  if (vault.grants === "rules" && (!["runner-key", "transit"].includes(method) || role))
    return "has grants: rules, which needs the runner key or transit as its method, and no auth.role. Only those logins name the rule";
  return consume_key && host?.method === "cert" && !vault.client_key
    ? "has auth.consume_key but no client_key, which is the file to delete with the host's method cert"
    : undefined;
}
