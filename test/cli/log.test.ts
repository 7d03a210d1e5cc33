import { readFileSync, utimesSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { beforeAll, describe, expect, test } from "vitest";
import { APP, expectAdmitted, expectStopped, fixture, Host, serve, startVault } from "../support";

let host;
const log = async (...words) => (await host.cli(["log", ...words])).stdout;
const runs = async (...words) => JSON.parse(await log("--json", ...words)).jobs.map(({ job }) => job.run_id);

beforeAll(async () => {
  const vault = await startVault();
  await vault.put("secret/repos/acme/app/npm", { token: "npm-token-value" });
  const secrets = { NPM: "secret/repos/${repository}/npm#token" };
  host = await vault.host({
    deny: [{ name: "never", actor: "mallory" }],
    allow: [{ ...APP, ref: "refs/heads/main", secrets }],
  });
  await host.run({ run: "1" });
  const old = readFileSync(host.auditFile, "utf8").replace(/"time":"\d+/, '"time":"2020');
  utimesSync(host.write("audit.jsonl.2.gz", gzipSync(old)), 1e9, 1e9);
  host.write("audit.jsonl", "");
  await host.run({ run: "2", ref: "refs/heads/dev", actor: "Ada" });
  await host.run({ run: "3", repository: "other/lib" });
  await host.run({ run: "4" });
});

test.each([
  ["", "1234"],
  ["--since 7d", "234"],
  ["--since 2021-01-01 --verdict allow", "4"],
  ["--repository ACME/*", "124"],
  ["--actor ada", "2"],
  ["--rule app", "14"],
  ["--secret NPM", "14"],
  ["--secret secret/repos/*/app/npm", "14"],
  ["--secret secret/repos/acme/app/npm#token", "14"],
  ["--limit 1", "4"],
])("log %s lists the runs %s", async (flags, expected) => {
  expect((await runs(...flags.split(" ").filter(Boolean))).join("")).toBe(expected);
});

test("the list, the summary, the unused rules and the metrics", async () => {
  expect(await log("--actor", "ada")).toMatch(
    /^\S+ \S+ {2}deny {2}acme\/app, .*dev, push by Ada; run 2; no rule allows it\n1 job from .*: 0 admitted, 1 refused.\n$/,
  );
  expect(await log("--summary")).toMatch(
    /1 {2}acme\/app {4}no rule allows it: rule "app" needs ref refs\/heads\/main\n[^]*2 {2}NPM {3}vault {2}secret\/repos\/acme\/app\/npm/,
  );
  expect(await log("--unused")).toMatch(
    /^deny rule "never" {2}\S+policy.yaml:\d+\n1 rule decided none of 4 jobs/,
  );
  const metrics = await log("--metrics");
  expect(metrics).toContain(
    'jobguard_jobs{pool="builders",mode="enforce",verdict="deny",code="no-rule"} 2\n',
  );
  expect(
    metrics.split("\n").filter((line) => !/^(?:# (?:HELP|TYPE) .+|\w+(?:\{.+\})? [\d.]+|)$/.test(line)),
  ).toEqual([]);
  expect((await host.cli(["log", "--since", "soon"])).status).toBe(2);
});

test("a log of the last release is read", async () => {
  expect(await log(host.write("old", fixture("audit-v1.jsonl")), "--summary")).toContain("3 jobs");
});

describe("audit.url", () => {
  test("gets each line, with its headers", async () => {
    const collector = await serve(() => [200]);
    const own = new Host({
      audit: { url: `${collector.address}/in`, headers: { Authorization: { file: "token" } } },
      allow: [APP],
    });
    own.write("token", "Splunk abc\n");
    expectAdmitted(await own.run());
    await own.run({ repository: "a/b" });
    expect(
      collector.requests.map(({ url, headers, body }) => [
        url,
        headers.authorization,
        JSON.parse(body).verdict,
      ]),
    ).toEqual([
      ["/in", "Splunk abc", "allow"],
      ["/in", "Splunk abc", "deny"],
    ]);
  });

  test.each([[[500]], [[302, "", { location: "/login" }]], [undefined]])(
    "that answers %j refuses the job, unless the file took the line",
    async (answer) => {
      const url = `${(await serve(() => answer)).address}/hidden-path`;
      const refused = await new Host({ audit: { url }, allow: [APP] }).run();
      expectStopped(refused, /audit (collector|line)/);
      expect(refused.log).not.toContain("hidden-path");
      const both = await new Host({ audit: { url, file: "audit.jsonl" }, allow: [APP] }).run();
      expectAdmitted(both);
      expect(both.commands).toEqual(["warning"]);
    },
  );
});
