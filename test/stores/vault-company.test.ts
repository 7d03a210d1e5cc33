// What a company puts between a runner and its secrets: replicas, namespaces and agents.
import { beforeAll, describe, expect, test } from "vitest";
import { APP, expectAdmitted, expectStopped, isOpenBao, Host, relay, serve, startProxy } from "../support";
import { allow, GIVEN, startWithOneSecret } from "./one-secret";

const ADMIN = { env: { VAULT_TOKEN: "root" } };
let vault, host;

beforeAll(async () => {
  ({ vault, host } = await startWithOneSecret());
});

const isAlive = async (token) =>
  (await vault.call("GET", "auth/token/lookup-self", undefined, token)).status === 200;

test("a DR secondary is passed over, and named at once if there is nothing else", async () => {
  const secondary = await serve(() => [400, { errors: ["path disabled in replication DR secondary mode"] }]);
  host.use({ allow, vault: { address: [secondary.address, vault.address] } });
  expectAdmitted(await host.run(), GIVEN);
  expect(secondary.requests.filter(({ headers }) => headers["x-vault-token"])).toEqual([]);
  host.use({ allow, vault: { address: secondary.address } });
  expectStopped(await host.run(), "DR secondary mode");
  expect(secondary.requests.filter(({ method }) => method === "POST")).toHaveLength(3);
});

test.runIf(isOpenBao())("a path into a child namespace is granted, read, checked and renewed", async () => {
  await vault.write("sys/namespaces/admin");
  await vault.write("admin/sys/namespaces/team");
  for (const version of ["1", "2"])
    await vault.write(`admin/team/sys/mounts/kv${version}`, { type: "kv", options: { version } });
  await vault.write("admin/team/kv1/apps/npm", { token: "from-version-1" });
  await vault.write("admin/team/kv2/data/apps/npm", { data: { token: "from-version-2" } });
  await vault.write("admin/team/sys/namespaces/inner");
  await vault.write("admin/team/inner/sys/mounts/kv", { type: "kv" });
  await vault.write("admin/team/inner/kv/npm", { token: "from-a-grandchild" });
  const secrets = {
    DEEP: "team/inner/kv/npm#token",
    ONE: "team/kv1/apps/npm#token",
    TWO: "team/kv2/apps/npm#token",
  };
  const own = await vault.host({
    vault: { namespace: "admin", grants: "rules" },
    allow: [{ ...APP, secrets }],
  });
  expectAdmitted(await own.run(), {
    DEEP: "from-a-grandchild",
    ONE: "from-version-1",
    TWO: "from-version-2",
  });
  expect((await own.cli(["check", "--vault"], ADMIN)).stdout).toContain("0 errors");
  const ensure = ["ensure", "team/kv2/apps/made", "--lifetime", "1d", "--", "echo", "made-value"];
  expect((await own.cli(ensure, ADMIN)).text).toBe("made-value");
  expect((await vault.call("GET", "admin/team/kv2/data/apps/made")).data.data.value).toBe("made-value");
});

describe("behind a proxy", () => {
  test("that forces its own token, nothing is read with that token, and it is not revoked", async () => {
    const [token, behind] = [await vault.tokenWith(["reader"]), await relay(vault.address)];
    const proxy = await startProxy(behind, token, 'api_proxy { use_auto_auth_token = "force" }');
    host.use({ allow, vault: { address: proxy.address } });
    expectStopped(await host.run(), /does not pass on the job's Vault token[^]*method: token/);
    expect(behind.requests.filter(({ url }) => /acme|revoke/.test(url))).toEqual([]);
    host.use({ allow, vault: { address: proxy.address, auth: { method: "token" } } });
    expectAdmitted(await host.run({ env: { VAULT_TOKEN: "unused" } }), GIVEN);
    expect(await isAlive(token)).toBe(true);
  });

  describe("that lends its token and caches", () => {
    let token, proxy;
    beforeAll(async () => {
      token = await vault.tokenWith(["reader"]);
      proxy = await startProxy(vault, token, "api_proxy { use_auto_auth_token = true }\ncache {}");
    });

    test("a job has its own rights, through a socket too, and Vault's address is the audience", async () => {
      const own = new Host({ pool: "agents", allow });
      await own.cli(["keygen"]);
      const direct = { VAULT_ADDR: vault.address };
      await own.cli(["vault", "setup"], {
        env: { ...ADMIN.env, ...direct, VAULT_AGENT_ADDR: proxy.address },
      });
      expect((await vault.call("GET", "auth/jobguard-agents/role/build")).data.bound_audiences).toEqual([
        vault.address,
      ]);
      for (const VAULT_AGENT_ADDR of [proxy.address, proxy.socket]) {
        const env = { ...direct, VAULT_AGENT_ADDR };
        own.setPolicy({ pool: "agents", allow });
        expectAdmitted(await own.run({ env }), GIVEN);
        own.setPolicy({ pool: "agents", allow: [{ ...allow[0], repository: "acme/other" }] });
        expectStopped(await own.run({ env, repository: "acme/other" }), "Vault forbids");
      }
      host.use({ allow, vault: { address: proxy.socket } });
      expectAdmitted(await host.run(), GIVEN);
      host.use({ allow, vault: { address: `${proxy.socket}.gone` } });
      expectStopped(await host.run(), /cannot reach \S+socket.gone: there is no such socket/);
      expect(await isAlive(token)).toBe(true);
    });

    test("a role that is bound to the agent's address still takes the login", async () => {
      const own = new Host({ pool: "earlier", allow });
      await own.cli(["keygen"]);
      await own.cli(["vault", "setup"], { env: { ...ADMIN.env, VAULT_ADDR: proxy.address } });
      expectAdmitted(
        await own.run({ env: { VAULT_ADDR: vault.address, VAULT_AGENT_ADDR: proxy.address } }),
        GIVEN,
      );
    });

    test("two jobs with one AppRole get two tokens, so that neither revokes the other's", async () => {
      await vault.write("sys/auth/approle", { type: "approle" });
      await vault.write("auth/approle/role/ci", { token_policies: "reader", role_id: "the-role-id" });
      host.write("secret-id", (await vault.write("auth/approle/role/ci/secret-id")).data.secret_id);
      const settings = {
        address: proxy.address,
        auth: { method: "approle", role_id: "the-role-id", key: "secret-id" },
      };
      host.use({ allow: [{ ...APP, export_token: true }], vault: settings });
      const { VAULT_TOKEN: kept } = (await host.run()).variables;
      host.use({ allow, vault: settings });
      expectAdmitted(await host.run(), GIVEN);
      expect(await isAlive(kept)).toBe(true);
    });
  });
});
