// Takes each right that `vault rights` prints away in turn. Some command must then name that path and that right.
import { beforeAll, expect, test } from "vitest";
import { startVault } from "../support";
import { newKey, poolOn, PUBLISH } from "../support/pools.mjs";

const KEY = newKey();
const OWN = { name: "own", repository: "acme/*", secrets: { OWN: "secret/repos/${repository}/npm#token" } };
const TRANSIT = { method: "transit", host: { method: "approle", role_id: "hosts", key: "secret-id" } };
const DEAD_TICKET = { role_type: "oidc", user_claim: "sub", allowed_redirect_uris: ["jobguard:setup"] };

let vault;
beforeAll(async () => {
  vault = await startVault();
  for (const path of ["app/npm", "repos/acme/lib/npm"])
    await vault.put(`secret/${path}`, { token: "a-token" });
  await vault.put("secret/rules", { policy: JSON.stringify({ version: 1, allow: [OWN] }) });
});

let made = 0;
async function tokenFor(rights) {
  const path = Object.fromEntries(rights.map(({ path, capabilities }) => [path, { capabilities }]));
  await vault.write(`sys/policies/acl/only-${++made}`, { policy: JSON.stringify({ path }) });
  const { auth } = await vault.write("auth/token/create", {
    policies: [`only-${made}`],
    no_default_policy: true,
  });
  return auth.client_token;
}

const rightsOf = async (host, ...flags) =>
  JSON.parse(
    (await host.cli(["vault", "rights", "--json", ...flags], { env: { VAULT_TOKEN: "root" } })).stdout,
  ).rights;

const keyOf = ({ path }, capability) => `${capability} ${path}`;

/** `attempt` is given the rights that are left, and gives what the first command that complained has said. */
async function unnamed(rights, attempt, isTried = (_key) => true) {
  const faults = [];
  expect(await attempt(rights)).toBe("");
  for (const right of rights)
    for (const lacking of right.capabilities.filter(
      (each) => each !== "deny" && isTried(keyOf(right, each)),
    )) {
      const capabilities = right.capabilities.filter((each) => each !== lacking);
      const said = await attempt(
        rights.map((each) => (each === right ? { ...right, capabilities } : each)),
        keyOf(right, lacking),
      );
      const path = right.path.replace(/[+*]/g, (mark) => (mark === "+" ? "[^/]+" : "\\S*"));
      if (!new RegExp(`"${lacking}"[^ ]*\\] on ${path}[ ,]`).test(said))
        faults.push([keyOf(right, lacking), said]);
    }
  return faults;
}

async function firstComplaint(host, token, ...commands) {
  for (const words of commands) {
    if (typeof words === "function") await words();
    else {
      const { status, stderr, text } = await host.cli(words, { env: { VAULT_TOKEN: token } });
      if (status !== 0 || stderr || text.includes("our token")) return text;
    }
  }
  return "";
}

async function removePool(name) {
  for (const path of [
    `sys/auth/jobguard-${name}`,
    `sys/mounts/jobguard-${name}-transit`,
    `sys/mounts/${name}`,
  ])
    await vault.call("DELETE", path);
  for (const policy of (await vault.call("GET", "sys/policies/acl?list=true")).data.keys)
    if (policy.startsWith(`jobguard-${name}-`)) await vault.call("DELETE", `sys/policies/acl/${policy}`);
}

test("set-up needs each of its rights, with rules and transit", async () => {
  const host = poolOn(vault, "each");
  host.write("one.pem", KEY.pem);
  const use = (allow) =>
    host.setPolicy({
      ...{ pool: "each", include: [{ vault: "secret/rules" }], allow },
      vault: { address: vault.address, grants: "rules", auth: TRANSIT },
    });
  use([PUBLISH]);
  const attempt = async (rights, lacking = "") => {
    await removePool("each");
    use([PUBLISH]);
    const change = async () => {
      await host.setup("--public-key", "one.pem");
      use([{ name: "plain", repository: "acme/app" }]);
      for (const role of ["guard", "rule-own"])
        await vault.write(`auth/jobguard-each/role/${role}`, { role_type: "jwt", token_ttl: 7 });
      // Only a run that meets another reads a ticket.
      if (/^read .*setup-turn/.test(lacking))
        await vault.write("auth/jobguard-each/role/setup-turn-0", DEAD_TICKET);
    };
    const [first, later] = [
      ["vault", "setup"],
      ["vault", "setup", "--rotate", "--retire-key", "one.pem"],
    ];
    return firstComplaint(host, await tokenFor(rights), first, change, later);
  };
  expect(await unnamed(await rightsOf(host), attempt)).toEqual([]);
});

test("and with tiers on a new engine", async () => {
  const host = poolOn(vault, "tiers", { grants: "tiers" });
  host.write("one.pem", KEY.pem);
  const words = ["vault", "setup", "--public-key", "one.pem", "--kv-mount", "tiers"];
  const change = () => vault.write("auth/jobguard-tiers/role/build", { role_type: "jwt", token_ttl: 7 });
  const attempt = async (rights) => {
    await removePool("tiers");
    return firstComplaint(host, await tokenFor(rights), words, change, words);
  };
  const rights = await rightsOf(host, "--kv-mount", "tiers");
  expect(await unnamed(rights, attempt, (key) => /build$|mounts\/tiers$/.test(key))).toEqual([]);
});

/** Whether the flag added the right. */
async function addedBy(host) {
  const before = (await rightsOf(host)).flatMap((right) =>
    right.capabilities.map((each) => keyOf(right, each)),
  );
  return (key) => !before.includes(key);
}

test("check --vault needs each that --check adds", async () => {
  const host = poolOn(vault, "checked", { allow: [{ ...PUBLISH, export_token: true }, OWN] });
  host.write("one.pem", KEY.pem);
  await host.setup("--public-key", "one.pem");
  const attempt = async (rights) => firstComplaint(host, await tokenFor(rights), ["check", "--vault"]);
  expect(await unnamed(await rightsOf(host, "--check"), attempt, await addedBy(host))).toEqual([]);
});

test("prune needs each that --prune adds, and reads no secret", async () => {
  const host = await vault.host({
    ...{ pool: "pruned", vault: { grants: "rules" } },
    allow: [{ ...PUBLISH, export_token: true }, OWN],
  });
  await host.run();
  const left = ["runs/1/2/key", `approvals/pruned/octocat/1-${"0".repeat(20)}`];
  const attempt = async (rights) => {
    for (const path of left) await vault.put(`secret/${path}`, { key: "old" });
    await host.run({ repository: "acme/lib" });
    return firstComplaint(host, await tokenFor(rights), ["vault", "prune", "--older-than", "0s"]);
  };
  const rights = await rightsOf(host, "--prune");
  expect(await attempt(rights)).toBe("");
  for (const path of left) expect((await vault.call("GET", `secret/data/${path}`)).status).toBe(404);
  expect(rights.filter(({ path }) => path.includes("/data/"))).toEqual([]);
  expect(await unnamed(rights, attempt, await addedBy(host))).toEqual([]);
});
