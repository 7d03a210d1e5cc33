import { randomBytes } from "node:crypto";
import { beforeAll, expect, test } from "vitest";
import { APP, expectAdmitted, expectStopped, pullRequest, startVault, workerLog } from "../support";
import { problemsOf } from "../support/policy";

const MiB = 1024 * 1024;
const at = (name) => `secret/repos/acme/app/${name}`;
const rules = (count) =>
  `version: 1\nallow:\n${Array.from({ length: count - 1 }, (_, index) => `  - repository: acme/r${index}\n`).join("")}  - repository: acme/app\n`;
const secrets = (count) => ({
  allow: [
    {
      ...APP,
      secrets: Object.fromEntries(
        Array.from({ length: count }, (_, index) => [`S${index}`, at("small#key")]),
      ),
    },
  ],
});
const secret = (reference) => ({ allow: [{ ...APP, secrets: { X: reference } }] });
const payload = (size) => ({
  ...pullRequest(),
  payload: { ...pullRequest().payload, padding: "x".repeat(size) },
});
const message = (size) => ({
  workerLog: workerLog("deploy.log", (fields) => (fields.padding = "_".repeat(size))),
});
const names = (list) => `version: 1\nallow:\n  - repository: [${list} acme/app]\n`;
const production = { allow: [{ ...APP, environment: "production" }] };
const laughs = `version: 1\na0: &a0 [x, x]\n${Array.from({ length: 40 }, (_, index) => `a${index + 1}: &a${index + 1} [*a${index}, *a${index}]\n`).join("")}`;

let host;
beforeAll(async () => {
  const vault = await startVault();
  host = await vault.host({ allow: [APP] });
  await vault.put(at("small"), { key: "a-small-secret" });
  await vault.put(at("sizes"), {
    fits: "x".repeat(120 * 1024),
    over: "x".repeat(120 * 1024 + 1),
    file: "x".repeat(4 * MiB),
    huge: "x".repeat(4 * MiB + 1),
  });
  await vault.put(at("lines"), {
    some: randomBytes(15_000).toString("base64").replace(/.{64}/g, "$&\n"),
    many: randomBytes(300_000).toString("base64").replace(/.{64}/g, "$&\n"),
  });
});

function run(policy, job = {}) {
  host[typeof policy === "string" ? "setPolicy" : "use"](policy);
  // A hook that needed more than this would crash, and so not name the limit.
  return host.run({ ...job, env: { NODE_OPTIONS: "--max-old-space-size=192" } });
}

test.each([
  ["8 MiB for a policy", () => run(`version: 1\n#${"x".repeat(8 * MiB)}`)],
  [
    "8 MiB for a policy",
    () =>
      run({
        include: ["a", "b"].map((name) => host.write(`${name}.yaml`, `version: 1\n#${"x".repeat(5 * MiB)}`)),
      }),
  ],
  ["20,000 rules", () => run(rules(20_001))],
  ["20,000 rules", () => run(rules(250_000))],
  ["64 levels", () => run(`version: 1\nallow: ${"[".repeat(200_000)}${"]".repeat(200_000)}`)],
  ["64 levels", () => run(`version: 1\nallow:\n${"- ".repeat(200_000)}a`)],
  [
    "1,000 keys",
    () => run(`version: 1\n${Array.from({ length: 100_000 }, (_, index) => `k${index}: a\n`).join("")}`),
  ],
  ["100,000 items", () => run(names("a/b,".repeat(110_000)))],
  ["500,000 keys and values", () => run(names("a/b,".repeat(1_900_000)))],
  ["2,000,000 words", () => run(names(",".repeat(4_000_000)))],
  ["25,000 anchors", () => run(names(`&a a/b, ${"*a,".repeat(90_000)}`))],
  ["1,000 characters", () => run(names(`a${"/".repeat(1_000_000)}b,`))],
  ["2,000,000 values", () => run(laughs)],
  ["256 alternatives", () => run({ allow: [{ ...APP, job: "{a,b}".repeat(40) }] })],
  ["32 MiB for an event payload", () => run({ allow: [APP] }, payload(32 * MiB))],
  ["32 MiB for an event payload or a job message", () => run(production, message(32 * MiB))],
  ["500 secrets", () => run(secrets(501))],
  ["120 KiB", () => run(secret(at("sizes#over")))],
  ["4 MiB", () => run(secret({ vault: at("sizes#huge"), as: "file" }))],
  ["10,000 masks", () => run(secret({ vault: at("lines#many"), as: "file" }))],
])("past the limit of %s the job is refused (%#)", async (limit, job) => {
  expectStopped(await job(), `past the limit of ${limit}`);
});

test.each([
  ["20,000 rules", () => run(rules(20_000))],
  ["a list of 50,000 names", () => run(names("a/b,".repeat(50_000)))],
  ["a payload of 10 MiB", () => run({ allow: [APP] }, payload(10 * MiB))],
  ["a job message of 10 MiB", () => run(production, message(10 * MiB))],
  ["500 secrets", () => run(secrets(500))],
  ["a variable of 120 KiB", () => run(secret({ vault: at("sizes#fits"), mask: false }))],
  ["a file of 4 MiB", () => run(secret({ vault: at("sizes#file"), as: "file", mask: false }))],
  ["a masked value of 300 lines", () => run(secret(at("lines#some")))],
])("%s passes", async (_, job) => {
  const result = await job();
  expectAdmitted(result);
  expect(result.statuses.step).toBe(0);
});

test("limits count deny rules too, JSON too, and aliases that only repeat", () => {
  const rules = (count) => Array(count).fill({ repository: "a/b" });
  expect(
    problemsOf(JSON.stringify({ version: 1, deny: rules(10_001), allow: rules(10_000), unread: 1 })),
  ).toEqual([expect.stringContaining("20,000 rules")]);
  expect(problemsOf(`version: 1\nallow: [&r { repository: a/b }]\ndeny: [${"*r,".repeat(20_000)}]`)).toEqual([
    expect.stringContaining("20,000 rules"),
  ]);
  expect(problemsOf(`version: 1\na: &a [${"x,".repeat(3000)}]\nb: [${"*a,".repeat(1000)}]`)).toEqual([
    expect.stringContaining("2,000,000 values"),
  ]);
});
