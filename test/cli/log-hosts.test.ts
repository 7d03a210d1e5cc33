import { readFileSync } from "node:fs";
import { hostname } from "node:os";
import fc from "fast-check";
import { expect, test } from "vitest";
import { version } from "../../package.json";
import { Hosts } from "../../src/admin/log/hosts";
import { APP, fixture, Host, startVault } from "../support";
import {
  asLog,
  fault,
  fleetLines,
  GOT_SECRET,
  HOUR,
  lineAt,
  LOGIN,
  REFUSED,
  START,
} from "../support/fleet-log.mjs";

function fleetOf(lines) {
  const hosts = new Hosts();
  for (const line of lines) hosts.add(line, true);
  return hosts.fleet();
}
const hoursOf = (time) => (Date.parse(time) - START) / HOUR;
const logOf = (lines) => {
  const host = new Host({ allow: [APP] });
  host.write("audit.jsonl", typeof lines === "string" ? lines : asLog(lines));
  return Object.assign(async (...words) => (await host.cli(["log", ...words])).stdout, { host });
};

test("a real host fails from its first failed login until a job gets a secret again", async () => {
  const vault = await startVault();
  await vault.put("secret/repos/acme/app/npm", { token: "npm-token-value" });
  const secrets = { NPM: "secret/repos/acme/app/npm#token" };
  const host = await vault.host({ allow: [{ ...APP, secrets }, { repository: "acme/web" }] });
  const listed = async () => JSON.parse((await host.cli(["log", "--hosts", "--json"])).stdout).hosts;
  const key = readFileSync(`${host.folder}/runner.key`);
  await host.cli(["keygen", "other.key"]);
  host.write("runner.key", readFileSync(`${host.folder}/other.key`));
  for (const repository of ["acme/app", "acme/web", "other/lib"]) await host.run({ repository });
  const [{ time, policy }, , last] = host.audit();
  expect(await listed()).toEqual([
    {
      ...{ host: hostname(), pool: "builders", runner: "runner-1", jobguard: version, policy },
      ...{ last_job: last.time, jobs: 3, refusals: 1, faults: 1 },
      failing: { since: time, last: time, code: "login", reason: expect.stringContaining("Vault") },
    },
  ]);
  host.write("runner.key", key);
  await host.run();
  expect(await listed()).toMatchObject([{ faults: 1, failing: null }]);
});

const BROKEN = fault("policy", "broken", { rule: undefined, policy: null });
const NO_DOCUMENT = fault("secret-missing", "cannot include", { rule: undefined });

test.each([
  ["other jobs hide no failed login", [GOT_SECRET, LOGIN, {}, LOGIN, REFUSED, {}], 1],
  ["a secret ends it", [LOGIN, LOGIN, GOT_SECRET], undefined],
  ["it counts from the last success", [LOGIN, GOT_SECRET, LOGIN, LOGIN], 2],
  ["a refusal is no failure", [REFUSED, fault("check", "x"), fault("not-approved", "x")], undefined],
  ["nor is one job's own trouble", [fault("secret-missing", "x"), fault("signal", "x")], undefined],
  ["any verdict shows a mended policy", [BROKEN, REFUSED], undefined],
  ["also if the broken one named no pool", [{ ...BROKEN, pool: undefined }, {}], undefined],
  ["a policy that is still broken", [{}, { ...BROKEN, pool: undefined }], 1],
  ["a missing include", [NO_DOCUMENT], 0],
  ["that only forks lack", [{ ...NO_DOCUMENT, job: { origin: "fork" } }], undefined],
  ["a refusal does not show a mended disk", [fault("delivery", "x"), REFUSED], 0],
  ["another pool's login mends nothing", [LOGIN, { ...GOT_SECRET, pool: "other" }], 0],
  ["audit mode hides no fault", [{ ...LOGIN, mode: "audit" }], 0],
])("%s, in any order", (_, kinds, since) => {
  const lines = kinds.map((kind, day) => lineAt(24 * day, "a", kind));
  const expected = fleetOf(lines);
  expect(expected.hosts.flatMap(({ failing }) => (failing ? hoursOf(failing.since) / 24 : []))).toEqual(
    since === undefined ? [] : [since],
  );
  const orders = fc.shuffledSubarray(lines, { minLength: lines.length });
  fc.assert(
    fc.property(orders, (order) => void expect(fleetOf(order)).toEqual(expected)),
    { numRuns: 30 },
  );
});

test("out of order, a failure is never missed or made up, and its start is right from the day after the last success", () => {
  const kind = fc.constantFrom(LOGIN, LOGIN, LOGIN, LOGIN, {}, GOT_SECRET);
  const jobs = fc.uniqueArray(fc.tuple(fc.nat(24 * 20), kind), {
    minLength: 1,
    maxLength: 80,
    selector: ([at]) => at,
  });
  fc.assert(
    fc.property(jobs, (all) => {
      const mended = Math.max(-1, ...all.filter(([, each]) => each === GOT_SECRET).map(([at]) => at));
      const faults = all.filter(([at, each]) => each === LOGIN && at > mended).map(([at]) => at);
      const [{ failing }] = fleetOf(all.map(([at, each]) => lineAt(at, "a", each))).hosts;
      expect(failing && hoursOf(failing.last)).toBe(faults.length > 0 ? Math.max(...faults) : null);
      if (!failing) return;
      // Only the faults on the day of the last success can be passed over.
      const sure = faults.filter((at) => Math.floor(at / 24) > Math.floor(mended / 24));
      expect(faults).toContain(hoursOf(failing.since));
      expect(hoursOf(failing.since)).toBeLessThanOrEqual(Math.min(...sure));
    }),
  );
});

test("among 40,000 machines of one job each, the list is bounded and keeps the hosts that stay", async () => {
  const lines = [0, 50, 100].flatMap((hours) => [lineAt(hours, "failing", LOGIN), lineAt(hours, "sound")]);
  for (let n = 0; n < 40_000; n++) lines.push(lineAt(200 + n / 100, `ip-${n}`, n % 2 ? LOGIN : {}));
  const { hosts, complete } = fleetOf(lines);
  expect([complete, hosts.length <= 15_000, hosts[0].host]).toEqual([false, true, "failing"]);
  expect(hosts.find(({ host }) => host === "sound").jobs).toBe(3);
  const metrics = await logOf(lines.slice(0, 2000))("--metrics");
  expect(metrics.match(/^jobguard_host_info/gm)).toHaveLength(500);
  expect(metrics).toContain(`_since_timestamp_seconds{host="failing",pool="builders"} ${START / 1000}\n`);
});

test("a fleet's list, summary and metrics keep faults apart from refusals", async () => {
  const lines = fleetLines();
  const log = logOf(lines);
  const list = await log("--hosts");
  expect(list).toMatch(/^host +pool +jobguard +policy +last job +jobs +refused +faults\nci-linux-x64-17 /);
  expect(list).toMatch(/\nci-linux-x64-4 +builders +unknown +unknown +2027-01-17 /);
  expect(list).toMatch(
    /Failing:\n {2}ci-linux-x64-17 +for 5 days, last at .*; login: [^]*\n30 hosts, 2 failing.\n$/,
  );
  const refused = lines.filter(({ code }) => code === "no-rule").length;
  const denied = lines.filter(({ code }) => code).length;
  const summary = await log("--summary");
  expect(summary).toContain(`${refused} refused, ${denied - refused} with a fault.`);
  expect(summary.split("Commonest refusals").map((part) => part.includes("public key"))).toEqual([
    true,
    false,
  ]);
  expect(JSON.parse(await log("--summary", "--json"))).toMatchObject({
    deny: denied,
    faults: denied - refused,
  });
  // Without its admissions, every host that once had a fault would seem to fail.
  expect(await log("--hosts", "--verdict", "deny")).toContain("30 hosts, 2 failing.");
  expect(await log("--metrics")).toContain(
    'jobguard_hosts{pool="builders",jobguard="0.3.0",policy="v1:5d41b0c7e2a98f36",failing="false"} 21\n',
  );
});

test("--host selects by a host's or a runner's name, in every mode", async () => {
  const log = logOf([lineAt(0, "one", { rule: "app" }), lineAt(1, "two", LOGIN), lineAt(2, "three")]);
  expect(await log("--host", "T*")).toMatch(/^.* on two; .*\n.* on three; .*\n2 jobs/);
  expect(await log("--host", "two-a", "--summary")).toMatch(/^1 job .*1 with a fault/);
  expect(await log("--host", "one", "--hosts")).toMatch(/\none .*\n1 host, 0 failing/);
  expect(await log("--host", "two", "--unused")).toContain("1 rule decided none of 1 job");
  expect(await log("--host", "one", "--metrics")).not.toMatch(/two|login/);
  await log("--host", "one", "--html", "page.html");
  expect(readFileSync(`${log.host.folder}/page.html`, "utf8")).toContain("1 host, 0 failing");
  expect(await log("--host", "none", "--hosts")).toBe("0 hosts, 0 failing.\n");
});

test("old lines and odd ones are listed, and a name stays a label", async () => {
  const odd = [
    lineAt(0, 'a"} 1\nb\\', { jobguard: { a: 1 }, policy: 7 }),
    lineAt(0, undefined, { ...LOGIN, time: "never" }),
  ];
  const log = logOf(fixture("audit-v1.jsonl") + asLog(odd));
  const { total, hosts } = JSON.parse(await log("--hosts", "--json"));
  expect([total, hosts.reduce((sum, { jobs }) => sum + jobs, 0)]).toEqual([5, 5]);
  const metrics = await log("--metrics");
  expect(metrics).toContain(
    'jobguard_host_info{host="a\\"} 1 b\\\\",pool="builders",jobguard="",policy=""} 1\n',
  );
  const series = /^(?:# .+|\w+(?:\{(?:\w+="(?:[^"\\]|\\["\\])*",?)+\})? [\d.]+|)$/;
  expect(metrics.split("\n").filter((line) => !series.test(line))).toEqual([]);
});
