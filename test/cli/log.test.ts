import { readFileSync, utimesSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { beforeAll, describe, expect, test } from "vitest";
import { Deadline } from "../../src/base/deadline";
import { probeCollector } from "../../src/report/collector";
import {
  APP,
  certificate,
  expectAdmitted,
  expectStopped,
  fixture,
  Host,
  serve,
  startVault,
} from "../support";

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

describe("after a full disk", () => {
  const runsIn = async (own) =>
    JSON.parse((await own.cli(["log", "--json"])).stdout).jobs.map(({ job }) => job.run_id);

  test("the next line is one of its own, and what was there stays", async () => {
    const own = new Host({ allow: [APP] });
    own.write("audit.jsonl", '{"level":30,"ti');
    await own.run({ run: "1" });
    await own.run({ run: "2" });
    const [torn, ...lines] = readFileSync(own.auditFile, "utf8").split("\n");
    expect(torn).toBe('{"level":30,"ti');
    expect(lines.map((line) => line && JSON.parse(line).job.run_id)).toEqual(["1", "2", ""]);
  });

  test("each whole record of a glued line is read, wherever the cut fell, and no torn one", async () => {
    const [sample] = host.audit();
    // Neither of these starts a record.
    const decoys = { reason: '{"level":30,"time":"x"} é', sources: { level: { store: "vault", path: "a" } } };
    const record = (run_id) => JSON.stringify({ ...sample, ...decoys, job: { ...sample.job, run_id } });
    const torn = Buffer.from(record("3"));
    const lines = [...torn.keys()].map((cut) => [record("1"), torn.subarray(0, cut), record("2"), "\0\0\n"]);
    const own = new Host({ allow: [APP] });
    own.write("audit.jsonl", Buffer.concat(lines.flat().map((piece) => Buffer.from(piece))));
    expect((await own.cli(["log", "--summary"])).stdout).toContain(`${2 * torn.length} jobs`);
    expect(new Set(await runsIn(own))).toEqual(new Set(["1", "2"]));
  });
});

describe("audit.url", () => {
  test.each([
    [{ text: "Data channel is missing", code: 10 }, "answered 400: Data channel is missing"],
    [{ error: { reason: "no such index" } }, "answered 400: no such index"],
    ["bad token-1234 or pass-5678 at key-9012\n::error::x", "answered 400: bad *** or *** at *** ::error::x"],
  ])("that answers %j is quoted, without what it was told in confidence", async (body, said) => {
    const url = `${(await serve(() => [400, body])).address}/in?key=key-9012`;
    const headers = { Authorization: "Splunk token-1234", "X-Gate": `Basic ${btoa("ci:pass-5678")}` };
    expectStopped(await new Host({ audit: { url, headers }, allow: [APP] }).run(), said);
  });

  test("ca_cert is the collector's only CA, and nobody else's", async () => {
    const [company, other] = [certificate(), certificate()];
    const [collector, site] = [await serve(() => [200], company), await serve(() => [200], company)];
    const chat = { webhook: site.address, on: "admission" };
    const run = (ca_cert, env?) =>
      new Host({ audit: { url: collector.address, ca_cert }, chat, allow: [APP] }).run({ env });
    expectStopped(await run(undefined), /TLS failed.*audit.ca_cert/);
    expectStopped(await run(other.certFile, { SSL_CERT_FILE: company.certFile }), "TLS failed");
    expect(collector.requests).toEqual([]);
    const trusted = await run(company.certFile);
    expectAdmitted(trusted);
    expect(trusted.log).toMatch(/chat was not told.*TLS failed/);
    expect(collector.requests).toHaveLength(1);
  });

  test("a probe is judged as a job's line is, and counts as no job", async () => {
    const collector = await serve(({ headers }) =>
      headers.authorization === "right" ? [200] : [403, { text: "Invalid token" }],
    );
    const probe = (authorization) =>
      probeCollector(collector.address, { audit: { headers: { authorization } } }, {}, new Deadline(20_000));
    expect(await probe("wrong")).toMatch(/answered 403: Invalid token$/);
    expect(await probe("right")).toBeUndefined();
    const copy = host.write("copy", collector.requests[1].body + fixture("audit-v1.jsonl"));
    const { stdout, stderr } = await host.cli(["log", copy, "--summary"]);
    expect([stdout.includes("3 jobs"), stderr]).toEqual([true, ""]);
  });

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
