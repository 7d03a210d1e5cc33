import { existsSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { expectAdmitted, Host, startVault } from "../support";
import { snapshot } from "../support/pools.mjs";

let vault;
beforeAll(async () => {
  vault = await startVault();
  for (const name of ["a", "b"]) await vault.put(`secret/${name}`, { token: `the-token-of-${name}` });
});

const init = (host, pool, secret) =>
  host.cli(
    [
      ...["init", "--prefix", join(host.folder, "opt"), "--runner-dir", host.runner],
      ...["--pool", pool, "--repository", "acme/app", "--secret", secret],
    ],
    { env: { VAULT_ADDR: vault.address, VAULT_TOKEN: "root" } },
  );

const job = (host) => host.run({ env: host.dotEnv() });

test("init takes no grant from a pool's other hosts, and stops before it touches its own", async () => {
  const [first, second] = [new Host(), new Host()];
  await init(first, "shared", "T=secret/b#token");
  // While the pool is its alone, a host may change its mind.
  expect(await init(first, "shared", "T=secret/a#token")).toMatchObject({ status: 0 });

  const before = await snapshot(vault);
  for (const [pool, cause] of [
    ["shared", "To join the pool"],
    ["Shared", "belongs to the pool shared"],
  ])
    expect(await init(second, pool, "T=secret/b#token")).toMatchObject({
      status: 2,
      stdout: "",
      stderr: expect.stringContaining(cause),
    });
  expect([await snapshot(vault), existsSync(second.policyFile)]).toEqual([before, false]);

  expect(await init(second, "shared", "T=secret/a#token")).toMatchObject({ status: 0 });
  expect(await init(first, "shared", "T=secret/b#token")).toMatchObject({ status: 2 });
  for (const host of [first, second]) expectAdmitted(await job(host), { T: "the-token-of-a" });
});

test("of two that start a pool at once with different secrets, the one that succeeds is served", async () => {
  const hosts = { a: new Host(), b: new Host() };
  const results = await Promise.all(
    Object.entries(hosts).map(([name, host]) => init(host, "race", `T=secret/${name}#token`)),
  );
  expect(results.map(({ status }) => status).sort()).toEqual([0, 2]);
  const winner = results[0].status === 0 ? "a" : "b";
  expectAdmitted(await job(hosts[winner]), { T: `the-token-of-${winner}` });
});

test("a key that came from another host does not make the pool this one's, and a retired key stops init", async () => {
  const host = new Host();
  const admin = (...words) => host.cli(["vault", "setup", ...words], { env: { VAULT_TOKEN: "root" } });
  await init(host, "copied", "T=secret/a#token");
  host.write("keys/another-host.pub", (await host.cli(["keygen", "--public"])).stdout);
  await admin("--keys", "keys");
  expect((await init(host, "copied", "T=secret/b#token")).stderr).toContain("To change the pool");
  await admin("--retire-key", "runner.key");
  expect(await init(host, "copied", "T=secret/a#token")).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("no longer trusts this host's key"),
  });
});
