import { beforeAll, describe, expect, test } from "vitest";
import {
  APP,
  expectAdmitted,
  expectStopped,
  isOpenBao,
  forward,
  relay,
  serve,
  startCluster,
  until,
} from "../support";

const names = ["A", "B", "C", "D", "E"];
const secrets = Object.fromEntries(names.map((name) => [name, `secret/repos/\${repository}/${name}#key`]));
const repositories = Array.from({ length: 10 }, (_, index) => `acme/r${index}`);
const valuesOf = (repository) =>
  Object.fromEntries(names.map((name) => [name, `value of ${name} for ${repository}`]));
let nodes, host, policy;

beforeAll(async () => {
  nodes = await startCluster();
  policy = {
    vault: { address: nodes.map(({ address }) => address) },
    allow: [{ repository: "acme/r*", secrets }, APP],
  };
  host = await nodes[0].host(policy);
  for (const repository of repositories) {
    for (const [name, key] of Object.entries(valuesOf(repository)))
      await nodes[0].put(`secret/repos/${repository}/${name}`, { key });
  }
});

test("an approval works through a standby, whose reads lag", async () => {
  host.use({
    vault: { address: nodes[1].address },
    allow: [{ ...APP, require: { approval: true } }],
    approval: { timeout: "3s" },
  });
  expectStopped(await host.run(), "nobody approved it");
  host.use({
    vault: { address: nodes[1].address },
    allow: [{ ...APP, require: { approval: true }, run_key: true }],
  });
  const job = host.start();
  const [, code] = await job.logged(/jobguard approve (\S+)/);
  await nodes[0].call("DELETE", code.replace("/", "/data/"));
  expectAdmitted(await job.done);
});

describe("behind Vault Enterprise's rule, which refuses to forward on request", () => {
  const FORBIDDEN =
    "forwarding via header X-Vault-Inconsistent=forward-active-node disabled in configuration";
  const enterprise = ({ headers }) =>
    headers["x-vault-inconsistent"] === "forward-active-node" ? [400, { errors: [FORBIDDEN] }] : undefined;

  test.runIf(isOpenBao())("a job gets its secrets and its run's key from a standby", async () => {
    const front = await relay(nodes[1].address, enterprise);
    host.use({
      vault: { address: front.address },
      allow: [{ repository: "acme/r*", secrets, run_key: true }],
    });
    expectAdmitted(await host.run({ repository: "acme/r1", run: "77" }), {
      ...valuesOf("acme/r1"),
      JOBGUARD_RUN_KEY: expect.any(String),
    });
    expect(front.requests.filter(enterprise).length).toBeGreaterThan(0);
  });

  test("with Vault's own kind of index that is never asked, and a node that lags is asked again", async () => {
    const index = btoa("v1:cluster:7:7:mac");
    let lagged = 0;
    const front = await serve(async (request) => {
      if (request.headers["x-vault-index"] === index && lagged++ < 3)
        return [412, { errors: ["required index state not present"] }];
      const [status, text] = await forward(nodes[0].address, {
        ...request,
        headers: { ...request.headers, "x-vault-index": "" },
      });
      return [status, text, request.method === "POST" ? { "x-vault-index": index } : {}];
    });
    host.use({ ...policy, vault: { address: front.address } });
    expectAdmitted(await host.run({ repository: "acme/r1" }), valuesOf("acme/r1"));
    expect([front.requests.filter(enterprise), lagged > 3]).toEqual([[], true]);
  });
});

test("200 jobs get all their secrets while the leader is killed", { timeout: 300_000 }, async () => {
  host.use(policy);
  expect((await nodes[0].call("GET", "sys/leader")).is_self).toBe(true);
  let started = 0;
  const runner = async () => {
    while (started < 200) {
      const repository = repositories[started++ % repositories.length];
      if (started === 100) void nodes[0].kill();
      expectAdmitted(
        await host.run({ repository, steps: [{ name: "step", run: "true" }] }),
        valuesOf(repository),
      );
    }
  };
  await Promise.all(Array.from({ length: 8 }, runner));
  expect((await nodes[0].call("GET", "sys/health")).status).toBe(0);
});

test("with the cluster sealed, a job that needs it is stopped, and one that does not runs", async () => {
  const sealed = async (node) => (await node.call("GET", "sys/seal-status")).sealed !== false;
  // Only the leader takes the order. The last node then has no quorum, and is stopped.
  await until(async () =>
    (await Promise.all(nodes.slice(1).map((node) => node.call("POST", "sys/seal")))).some(
      ({ status }) => status === 204,
    ),
  );
  for (const node of nodes) if (!(await sealed(node))) await node.kill();
  host.use({ ...policy, timeout: "4s" });
  for (const result of await Promise.all(
    repositories.slice(0, 4).map((repository) => host.run({ repository })),
  ))
    expectStopped(result, "Vault is sealed");
  expectAdmitted(await host.run());
});
