// Pools on a real server, as their admin sees them.
import { createHash, createPublicKey, generateKeyPairSync } from "node:crypto";
import { Host } from "./host.mjs";
import { forward, relay } from "./servers.mjs";

const idOf = (pem) =>
  createHash("sha256")
    .update(createPublicKey(pem).export({ type: "spki", format: "pem" }))
    .digest("hex")
    .slice(0, 16);

export function newKey() {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const pem = publicKey.export({ type: "spki", format: "pem" });
  return { pem, id: idOf(pem), privatePem: privateKey.export({ type: "pkcs8", format: "pem" }) };
}

export const PUBLISH = { name: "publish", repository: "acme/app", secrets: { NPM: "secret/app/npm#token" } };

/** A host with a policy for the pool. Nothing is set up yet. */
export function poolOn(server, pool, { token = "root", auth, grants = "rules", allow = [PUBLISH] } = {}) {
  const host = new Host({
    pool,
    vault: { address: server.address, ...(grants && { grants }), auth: { audience: "vault", ...auth } },
    allow,
  });
  const mount = `auth/${auth?.mount ?? `jobguard-${pool}`}`;
  const admin = (words, options) => host.cli(words, { env: { VAULT_TOKEN: token }, ...options });
  return Object.assign(host, {
    admin,
    setup: (...flags) => admin(["vault", "setup", ...flags]),
    startSetup(...flags) {
      const run = {};
      run.done = admin(["vault", "setup", ...flags], { onStart: (child) => (run.child = child) });
      return run;
    },
    keys: async () => JSON.parse((await admin(["vault", "keys", "--json"])).stdout).keys,
    /** The ids, from Vault itself. */
    trusted: async () =>
      (await server.call("GET", `${mount}/config`)).data.jwt_validation_pubkeys.map(idOf).sort(),
    roles: async () => (await server.call("GET", `${mount}/role?list=true`)).data.keys,
  });
}

/** What 0.2.0's set-up needed for a pool. */
export async function setupToken(server, pool, onRoles = ["create", "read", "update", "delete", "list"]) {
  const rights = {
    "sys/auth": ["read"],
    "sys/mounts": ["read"],
    [`sys/auth/jobguard-${pool}`]: ["create", "update", "sudo"],
    [`auth/jobguard-${pool}/config`]: ["create", "read", "update"],
    [`auth/jobguard-${pool}/role/*`]: onRoles,
    [`sys/policies/acl/jobguard-${pool}-*`]: ["create", "read", "update", "delete"],
  };
  const path = Object.fromEntries(
    Object.entries(rights).map(([each, capabilities]) => [each, { capabilities }]),
  );
  await server.write(`sys/policies/acl/admin-of-${pool}`, { policy: JSON.stringify({ path }) });
  return server.tokenWith([`admin-of-${pool}`]);
}

/** Every mount, role and policy whose name has this text. OpenBao also counts the writes of a policy. */
export async function snapshot(server, text = "") {
  const read = async (path) => (await server.call("GET", path)).data;
  const having = (names) => names.filter((name) => name.toLowerCase().includes(text.toLowerCase()));
  const state = { engines: having(Object.keys(await read("sys/mounts"))) };
  for (const mount of having(Object.keys(await read("sys/auth")))) {
    const roles = (await read(`auth/${mount}role?list=true`))?.keys ?? [];
    for (const path of ["config", ...roles.map((role) => `role/${role}`)])
      state[`auth/${mount}${path}`] = await read(`auth/${mount}${path}`);
  }
  for (const name of having((await read("sys/policies/acl?list=true")).keys))
    state[`sys/policies/acl/${name}`] = await read(`sys/policies/acl/${name}`);
  return state;
}

/** A relay that can hold one request. `hold` gives, once that has come, a function that lets it through. */
export async function gate(server) {
  let waiting;
  const front = await relay(server.address, (request) => {
    if (!waiting?.pattern.test(`${request.method} ${request.url}`)) return undefined;
    const { arrived } = waiting;
    waiting = undefined;
    return new Promise((answer) => arrived(async () => answer(await forward(server.address, request))));
  });
  return { ...front, hold: (pattern) => new Promise((arrived) => (waiting = { pattern, arrived })) };
}
