import { generateKeyPairSync } from "node:crypto";
import { mkdirSync, readFileSync, rmSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { expectAdmitted, expectStopped, relay, startVault, until } from "../support";
import { gate, newKey, poolOn, setupToken, snapshot } from "../support/pools.mjs";

let vault;
beforeAll(async () => {
  vault = await startVault();
  await vault.put("secret/app/npm", { token: "an-npm-token" });
});

const TODAY = expect.stringMatching(/^\d{4}-\d\d-\d\dT/);

describe("runs at the same time", () => {
  test("ten on a new pool, with a token that has no right to any secret, all succeed and lose nothing", async () => {
    const pool = poolOn(vault, "crowd", { token: await setupToken(vault, "crowd") });
    const keys = Array.from({ length: 10 }, newKey);
    const results = await Promise.all(
      keys.map(({ pem }, index) => pool.setup("--public-key", pool.write(`host${index}.pub`, pem))),
    );
    expect(results.map(({ status, stderr }) => [status, stderr])).toEqual(Array(10).fill([0, ""]));
    expect(results.map(({ stdout }) => stdout.match(/Added key \w+/g))).toEqual(
      keys.map(({ id }) => [`Added key ${id}`]),
    );
    expect(await pool.trusted()).toEqual(keys.map(({ id }) => id).sort());
    expect((await pool.keys()).map(({ name }) => name).sort()).toEqual(
      keys.map((_, index) => `host${index}`),
    );
    expect(await pool.roles()).toEqual(["guard", "rule-publish"]);
  });

  test("nor does a token lose any that may not delete a role, and the next one that may tidies up", async () => {
    const token = await setupToken(vault, "nodelete", ["create", "read", "update", "list"]);
    const [pool, keys] = [poolOn(vault, "nodelete", { token }), Array.from({ length: 6 }, newKey)];
    const results = await Promise.all(
      keys.map(({ pem }, index) => pool.setup("--public-key", pool.write(`host${index}.pub`, pem))),
    );
    for (const result of results)
      expect(result).toMatchObject({ status: 0, stderr: expect.stringContaining('needs ["delete"]') });
    expect(await pool.trusted()).toEqual(keys.map(({ id }) => id).sort());
    await poolOn(vault, "nodelete").setup("--retire-key", keys[0].id);
    expect(await pool.roles()).toEqual(["guard", "rule-publish"]);
  });

  /** A pool with a key that has leaked, and a run that is held just as it sends its list of keys. */
  async function withHeldRun(name) {
    const [leaked, first, second] = [newKey(), newKey(), newKey()];
    const relay = await gate(vault);
    const pool = poolOn(vault, name);
    await pool.setup("--public-key", pool.write("leaked.pub", leaked.pem));
    const held = relay.hold(/^POST .*\/config$/);
    const slow = poolOn(relay, name);
    const run = slow.startSetup("--public-key", slow.write("first.pub", first.pem));
    const letGo = await held;
    const other = () =>
      pool.setup("--public-key", pool.write("second.pub", second.pem), "--retire-key", leaked.id);
    return { pool, run, letGo, other, ids: [first.id, second.id] };
  }

  test.concurrent("one that is killed in its turn does not block the next", async ({ expect }) => {
    const { pool, run, other, ids } = await withHeldRun("killed");
    run.child.kill("SIGKILL");
    expect(await other()).toMatchObject({ status: 0 });
    expect([await pool.trusted(), await pool.roles()]).toEqual([[ids[1]], ["guard", "rule-publish"]]);
  });

  test.concurrent(
    "one that stalls, and whose write lands after the next run's, puts that right",
    async ({ expect }) => {
      const { pool, run, letGo, other, ids } = await withHeldRun("stalled");
      run.child.kill("SIGSTOP");
      expect(await other()).toMatchObject({ status: 0 });
      await letGo();
      expect(await pool.trusted()).not.toContain(ids[1]);
      run.child.kill("SIGCONT");
      expect(await run.done).toMatchObject({ status: 0 });
      expect(await pool.trusted()).toEqual(ids.sort());
    },
  );

  test.concurrent("one that waits for Vault's answer shows that it is alive", async ({ expect }) => {
    const { pool, run, letGo, other, ids } = await withHeldRun("slow");
    const next = other();
    const [ticket] = (await pool.roles()).filter((role) => role.startsWith("setup-turn-"));
    const beats = async () =>
      Number((await vault.call("GET", `auth/jobguard-slow/role/${ticket}`)).data.bound_subject);
    const before = await beats();
    await until(async () => (await beats()) >= before + 2);
    await letGo();
    run.child.kill("SIGKILL");
    expect(await next).toMatchObject({ status: 0 });
    expect(await pool.trusted()).toEqual(ids.sort());
  });
});

test("a retired key stays away until it is named, even the last, and the refusal does not lead back to it", async () => {
  const pool = poolOn(vault, "leak");
  const { kid } = JSON.parse((await pool.cli(["keygen", "--json"])).stdout);
  await pool.setup();
  expect(await pool.keys()).toEqual([
    { id: kid, name: hostname(), added: TODAY, retired: null, trusted: true },
  ]);
  expect((await pool.setup("--retire-key", kid)).stdout).toContain("trusts no key");
  expectStopped(await pool.run(), "no known key");

  expect(await pool.admin(["check", "--vault"])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining(kid),
  });
  const before = await snapshot(vault, "leak");
  expect(await pool.setup()).toMatchObject({
    status: 0,
    stderr: expect.stringContaining(`key ${kid} was retired on`),
  });
  expect(await snapshot(vault, "leak")).toEqual(before);
  expect((await pool.admin(["vault", "keys"])).stdout).toMatch(
    new RegExp(`^${kid}  .* retired \\d{4}-`, "m"),
  );
  expect(await pool.setup("--retire-key", kid)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("was retired on"),
  });

  // As 0.2.0 would, when it is run on the host that has the key.
  const pem = (await pool.cli(["keygen", "--public"])).stdout;
  await vault.write("auth/jobguard-leak/config", { jwt_validation_pubkeys: [pem], bound_issuer: "jobguard" });
  expect((await pool.admin(["vault", "keys"])).stdout).toContain("BUT STILL TRUSTED");
  expect((await pool.setup()).stdout).toContain(`Retired key ${kid}`);
  expectStopped(await pool.run(), "no known key");

  expect((await pool.setup("--public-key", "runner.key")).stdout).toMatch(/Added key \w+, which was retired/);
  expectAdmitted(await pool.run(), { NPM: "an-npm-token" });
  expect(await pool.trusted()).toEqual([kid]);
});

test("a key that was taken off the mount by hand does not come back by itself either", async () => {
  const [pool, other] = [poolOn(vault, "byhand"), newKey()];
  await pool.cli(["keygen"]);
  await pool.setup();
  await vault.write("auth/jobguard-byhand/config", {
    jwt_validation_pubkeys: [other.pem],
    bound_issuer: "jobguard",
  });
  expect((await pool.setup()).stderr).toContain("was taken off the mount");
  expect(await pool.trusted()).toEqual([other.id]);
});

describe("--keys", () => {
  const [a, b, c] = [newKey(), newKey(), newKey()];
  let pool;
  beforeAll(async () => {
    pool = poolOn(vault, "git");
    await pool.cli(["keygen"]);
    await pool.setup();
    for (const [name, text] of Object.entries({
      "a.pub": a.pem,
      "rack.pem": b.pem + c.pem,
      "README.md": "Keys",
      ".gitkeep": "",
    }))
      pool.write(`keys/${name}`, text);
  });

  test("makes the folder the whole set, with the files' names", async () => {
    await pool.setup("--keys", "keys");
    expect(await pool.trusted()).toEqual([a.id, b.id, c.id].sort());
    const names = (await pool.keys()).map(({ name, trusted }) => `${name} ${trusted}`);
    expect(names.sort()).toEqual(["a true", `${hostname()} false`, "rack true", "rack true"].sort());
    expect(await pool.setup("--keys", "keys", "--dry-run", "--exit-code")).toMatchObject({ status: 0 });

    pool.write("keys/rack.pem", b.pem);
    expect(await pool.setup("--keys", "keys", "--dry-run", "--exit-code")).toMatchObject({ status: 1 });
    expect((await pool.setup("--keys", "keys")).stdout).toContain(`Retired key ${c.id}`);
    expect(await pool.trusted()).toEqual([a.id, b.id].sort());
    pool.write("keys/rack.pem", b.pem + c.pem);
    expect((await pool.setup("--keys", "keys")).stdout).toContain(`Added key ${c.id}`);
  });

  test("the next merge does not restore a key that was retired in a hurry", async () => {
    await pool.setup("--retire-key", a.id);
    expect(await pool.setup("--keys", "keys")).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("is still in the folder"),
    });
    expect(await pool.trusted()).not.toContain(a.id);
    rmSync(join(pool.folder, "keys/a.pub"));
    expect(await pool.setup("--keys", "keys")).toMatchObject({ status: 0 });
    // Nor does a revert.
    pool.write("keys/readme-builder.pub", a.pem);
    expect(await pool.setup("--keys", "keys")).toMatchObject({ status: 2 });
    rmSync(join(pool.folder, "keys/readme-builder.pub"));
  });

  test("nor one that left in any other way, once --retire-key has named it or it was taken off by hand", async () => {
    const own = poolOn(vault, "ways");
    const follow = (...keys) => (
      own.write("keys/all.pub", keys.map(({ pem }) => pem).join("")),
      own.setup("--keys", "keys")
    );
    await follow(a, b, c);
    await follow(b, c);
    expect(await own.setup("--retire-key", a.id)).toMatchObject({ status: 0 });
    expect(await follow(a, b, c)).toMatchObject({ status: 2 });
    await vault.write("auth/jobguard-ways/config", {
      jwt_validation_pubkeys: [c.pem],
      bound_issuer: "jobguard",
    });
    await follow(c);
    expect((await follow(b, c)).stderr).toContain("was taken off the mount and is still in the folder");
    expect(await own.trusted()).toEqual([c.id]);
  });

  test("a run that adds one key and retires another, and fails after the mount has changed, is completed by the next", async () => {
    const config = "auth/jobguard-halfway/config";
    let hasChanged = false;
    const front = await relay(vault.address, ({ method, url }) => {
      if (hasChanged && method === "POST" && url.endsWith("-keys")) return [400, { errors: ["cut off"] }];
      hasChanged ||= method === "POST" && url.endsWith(config);
    });
    await vault.write("sys/auth/jobguard-halfway", { type: "jwt" });
    await vault.write(config, { jwt_validation_pubkeys: [a.pem, b.pem], bound_issuer: "jobguard" });
    const [cut, whole] = [front, vault].map((server) => poolOn(server, "halfway"));
    for (const host of [cut, whole]) host.write("keys/all.pub", b.pem + c.pem);
    expect((await cut.setup("--keys", "keys")).stderr).toContain("cut off");
    expect(await whole.setup("--keys", "keys")).toMatchObject({ status: 0 });
    whole.write("runner.key", a.privatePem);
    expect((await whole.setup()).stderr).toContain(`key ${a.id} was retired`);
    expect(await whole.trusted()).toEqual([b.id, c.id].sort());
  });

  const weak = generateKeyPairSync("rsa", { modulusLength: 1024 }).publicKey.export({
    type: "spki",
    format: "pem",
  });
  test.each([
    ["an empty file", "", "is not a PEM key"],
    ["a second key that is cut off", b.pem + c.pem.slice(0, 90), "not whole"],
    ["a second key without its head", b.pem + c.pem.slice(30), "not whole"],
    ["a private key", a.privatePem, "holds a private key"],
    ["a key that no runner can use", weak, "is not P-256"],
  ])("%s stops it, and nothing is lost", async (_, text, cause) => {
    const before = await snapshot(vault, "git");
    pool.write("keys/rack.pem", text);
    expect(await pool.setup("--keys", "keys")).toMatchObject({
      status: 2,
      stderr: expect.stringContaining(cause),
    });
    expect(await snapshot(vault, "git")).toEqual(before);
  });

  test("a folder that is empty or absent locks nobody out", async () => {
    mkdirSync(join(pool.folder, "empty"));
    expect((await pool.setup("--keys", "empty")).stderr).toContain("has no key");
    expect((await pool.setup("--keys", "kyes")).stderr).toContain("no such file or folder");
    expect(await pool.trusted()).toEqual([b.id, c.id].sort());
  });
});

test("keygen prints the public half again only when asked, and never replaces the key", async () => {
  const pool = poolOn(vault, "twice");
  expect((await pool.cli(["keygen", "--public"])).stderr).toContain("there is no key");
  const { stdout } = await pool.cli(["keygen"]);
  const key = readFileSync(join(pool.folder, "runner.key"));
  expect(await pool.cli(["keygen"])).toMatchObject({
    status: 2,
    stdout: "",
    stderr: expect.stringContaining("--public"),
  });
  expect(await pool.cli(["keygen", "--public"])).toMatchObject({ status: 0, stdout, stderr: "" });
  expect(readFileSync(join(pool.folder, "runner.key"))).toEqual(key);
});

describe("the signing key of transit", () => {
  const auth = { method: "transit", host: { method: "approle", role_id: "hosts", key: "secret-id" } };
  const KEY = "jobguard-signed-transit/keys/runner";
  const latest = async () => (await vault.call("GET", KEY)).data.latest_version;
  let pool;
  beforeAll(() => {
    pool = poolOn(vault, "signed", { auth });
    pool.write("secret-id", "not-a-key");
  });

  test("is made once, and its policy signs with it and does nothing else", async () => {
    expect((await pool.setup("--dry-run")).stdout).toContain("the new signing key");
    expect(await pool.setup()).toMatchObject({ status: 0, stderr: "" });
    expect(await pool.setup("--dry-run", "--exit-code")).toMatchObject({ status: 0 });
    expect(await pool.keys()).toMatchObject([{ name: "transit v1", added: TODAY, trusted: true }]);
    const token = await vault.tokenWith(["jobguard-signed-sign"]);
    const tries = [
      ["POST", "jobguard-signed-transit/sign/runner", { input: "YQ==" }],
      ["POST", `${KEY}/rotate`],
      ["POST", `${KEY}/config`, { exportable: true }],
      ["GET", "secret/data/app/npm"],
    ];
    const answers = await Promise.all(
      tries.map(([method, path, body]) => vault.call(method, path, body, token)),
    );
    expect(answers.map(({ status }) => status)).toEqual([200, 403, 403, 403]);
  });

  test("--rotate leaves only the new version trusted, and a dry run rotates nothing", async () => {
    expect(await pool.setup("--rotate", "--dry-run", "--exit-code")).toMatchObject({ status: 1 });
    expect(await latest()).toBe(1);
    const results = await Promise.all([pool.setup("--rotate"), pool.setup("--rotate")]);
    expect(results.map(({ status }) => status)).toEqual([0, 0]);
    pool.write("keys/transit.pub", (await vault.call("GET", KEY)).data.keys[1].public_key);
    expect(await pool.setup("--keys", "keys")).toMatchObject({ status: 0 });
    expect(await pool.keys()).toMatchObject([{ name: "transit v3", trusted: true }]);
  });

  test("once retired it stays so, until a rotation", async () => {
    await pool.setup("--retire-key", (await pool.trusted())[0]);
    expect((await pool.setup()).stderr).toContain("--rotate makes a new one");
    expect((await pool.keys()).filter(({ trusted }) => trusted)).toEqual([]);
    await pool.setup("--rotate");
    expect(await pool.keys()).toMatchObject([
      { name: "transit v4", trusted: true },
      { name: "transit v3", trusted: false },
    ]);
  });

  test("a move from one login to the other locks nobody out, and names the key that is left", async () => {
    const [keyed, signed] = [poolOn(vault, "moving"), poolOn(vault, "moving", { auth })];
    const { kid } = JSON.parse((await keyed.cli(["keygen", "--json"])).stdout);
    await keyed.setup();
    signed.write("keys/README.md", "");
    expect(await signed.setup("--keys", "keys")).toMatchObject({
      status: 2,
      stderr: expect.stringContaining(kid),
    });
    expect((await signed.setup()).stderr).toContain(`also trusts ${kid}`);
    expect((await keyed.setup()).stderr).toContain("can still sign at jobguard-moving-transit");
    expect((await keyed.keys()).map(({ name }) => name)).toEqual([hostname(), "transit v1"]);
  });

  test("one that could leave Vault, or rotates by itself, is not taken", async () => {
    await vault.write(`${KEY}/config`, { auto_rotate_period: "24h" });
    expect((await pool.setup()).stderr).toContain("rotates by itself");
    await vault.write(`${KEY}/config`, { auto_rotate_period: 0, exportable: true });
    expect((await pool.setup()).stderr).toContain("can be taken out of Vault");
    expect((await poolOn(vault, "keyed").setup("--rotate")).stderr).toContain("is for the transit login");
  });
});
