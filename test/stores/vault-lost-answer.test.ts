// Vault acts on a request, and its answer never arrives.
import { beforeAll, describe, expect, test } from "vitest";
import { APP, expectAdmitted, expectStopped, forward, freePort, relay, serve, workerLog } from "../support";
import { allow, GIVEN, startWithOneSecret } from "./one-secret";

const ISSUED = [
  {
    ...APP,
    secrets: { KEY: { vault: "pki/issue/web", post: { common_name: "a.test" }, key: "private_key" } },
  },
];
const DYNAMIC = [{ ...APP, secrets: { USER_NAME: "tickets/creds/ci#username" } }];
const GRANTS = { grants: "rules" };
let vault, host;

beforeAll(async () => {
  ({ vault, host } = await startWithOneSecret());
});

const LOSSES = {
  "a reset": (response) => Boolean(response.socket.resetAndDestroy()),
  "a gateway's 504": () => [504, "<html>"],
  "a gateway's 503": () => [503, "upstream reset"],
};

/** Passes every request on, and loses the answer to the first that matches. */
function losing(pattern, lose = LOSSES["a reset"]) {
  let isLost = false;
  return relay(vault.address, async (request, response) => {
    if (isLost || !pattern.test(`${request.method} ${request.url}`)) return undefined;
    isLost = true;
    await forward(vault.address, request);
    return lose(response, request);
  });
}

describe("what is issued for each request", () => {
  let issuer, broker;
  const certificates = async () => (await vault.call("GET", "pki/certs?list=true")).data.keys.length;
  const run = (rules, address, env?) => (
    issuer.use({ pool: "issuers", allow: rules, vault: { ...GRANTS, address } }),
    issuer.run({ env })
  );

  beforeAll(async () => {
    await vault.write("sys/mounts/pki", { type: "pki" });
    await vault.write("pki/root/generate/internal", { common_name: "root", key_type: "ec", ttl: "48h" });
    await vault.write("pki/roles/web", { allow_any_name: true, key_type: "ec", ttl: "1h" });
    // The RabbitMQ engine makes a user for each read.
    broker = await serve(({ method }) => (method === "GET" ? [200, []] : [204]));
    await vault.write("sys/mounts/tickets", { type: "rabbitmq" });
    const connection = {
      connection_uri: broker.address,
      username: "a",
      password: "b",
      verify_connection: false,
    };
    await vault.write("tickets/config/connection", connection);
    await vault.write("tickets/roles/ci", { tags: "ci" });
    const both = [{ ...APP, secrets: { ...ISSUED[0].secrets, ...DYNAMIC[0].secrets } }];
    issuer = await vault.host({ pool: "issuers", allow: both, vault: GRANTS });
  });

  test.each([...Object.keys(LOSSES), "silence"])(
    "is not asked for again after %s, at any address",
    async (loss) => {
      const [front, before] = [
        await losing(/POST .*pki\/issue/, LOSSES[loss] ?? (() => true)),
        await certificates(),
      ];
      const env = loss === "silence" ? { VAULT_CLIENT_TIMEOUT: "3" } : {};
      expectStopped(await run(ISSUED, [front.address, vault.address], env), "did not ask for a second");
      expect(await certificates()).toBe(before + 1);
    },
  );

  test("nor is a dynamic secret, and the one that was made is taken back", async () => {
    const front = await losing(/GET \/v1\/tickets\/creds/);
    expectStopped(await run(DYNAMIC, front.address), "did not ask for a second");
    await expect
      .poll(() => broker.requests.map(({ method }) => method), { timeout: 20_000 })
      .toEqual(["PUT", "DELETE"]);
  });

  test("is asked for again where Vault cannot have acted", async () => {
    const answers = [
      [429, { errors: ["rate limit"] }],
      [412, { errors: ["lag"] }],
      [503, { errors: ["Vault is sealed"] }],
    ];
    const nobody = `http://127.0.0.1:${await freePort()}`;
    const front = await relay(vault.address, ({ url }) =>
      url.includes("pki/issue") ? answers.shift() : undefined,
    );
    const before = await certificates();
    expectAdmitted(await run(ISSUED, [front.address, nobody]));
    expect([answers, await certificates()]).toEqual([[], before + 1]);
  });
});

describe("an approval", () => {
  const policy = (address) => ({ allow: [{ ...allow[0], require: { approval: true } }], vault: { address } });
  const approve = (words, address) => {
    host.use(policy(address));
    return host.cli(["approve", ...words], { env: { VAULT_TOKEN: vault.token } });
  };

  test("waits on the one code that was written, until a person approves or rejects it", async () => {
    for (const words of [[], ["--reject"]]) {
      host.use(policy((await losing(/POST .*approvals/)).address));
      const job = host.start({ workerLog: workerLog() });
      const [, code] = await job.logged(/jobguard approve (\S+)/);
      expect((await approve([], vault.address)).stdout.match(/secret\/approvals\S+/g)).toEqual([code]);
      expect(job.result.ran).toEqual([]);
      const answer = await approve([code, ...words], (await losing(/POST .*approvals/)).address);
      expect(answer.status, answer.text).toBe(0);
      if (words.length === 0) expectAdmitted(await job.done, GIVEN);
      else expectStopped(await job.done, "a person rejected it");
    }
  });

  test("is not given by a deletion that came before the code was shown", async () => {
    const front = await losing(/POST .*approvals/, async (response, { url }) => {
      await vault.call("DELETE", url.replace("/v1/", ""));
      return LOSSES["a reset"](response);
    });
    host.use(policy(front.address));
    const result = await host.run({ workerLog: workerLog() });
    expectStopped(result, "earlier attempt was lost");
    expect(result.log).not.toContain("vault setup");
  });
});

test.each([/POST .*login/, /GET .*data\/repos/])(
  "a job is served without a warning when %s loses its answer",
  async (pattern) => {
    host.use({ allow, vault: { address: (await losing(pattern)).address } });
    const result = await host.run();
    expectAdmitted(result, GIVEN);
    expect(result.commands).not.toContain("warning");
  },
);

test.each([
  [403, "<html>"],
  [403, { errors: ["permission denied"] }],
  [200, { message: "maintenance" }],
])("a 502 and then a %d with %j do not pass for a revocation", async (...answer) => {
  let tries = 0;
  const front = await relay(vault.address, ({ url }) =>
    url.includes("revoke-self") ? (tries++ ? answer : [502, ""]) : undefined,
  );
  host.use({ allow, vault: { address: front.address } });
  const result = await host.run();
  expectAdmitted(result, GIVEN);
  expect(result.log).toContain("the Vault token is left to expire");
});

test("a one-use secret id that the lost login spent is named as the cause", async () => {
  await vault.write("sys/auth/approle", { type: "approle" });
  await vault.write("auth/approle/role/once", {
    role_id: "once",
    token_policies: "reader",
    secret_id_num_uses: 1,
  });
  const key = host.write("secret-id", (await vault.write("auth/approle/role/once/secret-id")).data.secret_id);
  const { address } = await losing(/POST .*login/);
  host.use({ allow, vault: { address, auth: { method: "approle", role_id: "once", key } } });
  expectStopped(await host.run(), "may have used up the secret id");
});

test("vault setup goes on when the mount that it enabled loses its answer", async () => {
  const front = await losing(/POST \/v1\/sys\/auth\//);
  host.use({ pool: "second", allow, vault: { address: front.address } });
  const { status, text } = await host.cli(["vault", "setup"], { env: { VAULT_TOKEN: vault.token } });
  expect(status, text).toBe(0);
  expect(
    front.requests.filter(({ method, url }) => method === "POST" && url.includes("sys/auth/")),
  ).toHaveLength(2);
  expectAdmitted(await host.run(), GIVEN);
});
