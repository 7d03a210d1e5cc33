import { beforeAll, describe, expect, test } from "vitest";
import { OutputFilter } from "../../src/gitlab/filter";
import { looksRandom } from "../../src/secrets/judge";
import { maskForms, planMasks } from "../../src/secrets/masks";
import { APP, exec, expectAdmitted, expectStopped, jobguard, serve, startVault } from "../support";
import { CORPUS, dotenv, kubeconfig, random, serviceAccount } from "../support/corpus.mjs";
import { Masker, parseCommand } from "../support/protocol.mjs";

const bytes = (text) => Buffer.from(text);
const formsOf = (text) => [
  text,
  JSON.stringify(text),
  encodeURIComponent(text),
  bytes(text).toString("hex"),
  bytes(`a${text}!`).toString("base64"),
];
/** Base64 shares a few characters with the text around it. */
const leaks = (line) => /[A-Za-z\d]{6}/.test(line.replaceAll("[MASKED]", "*"));

function byRunner(masks) {
  const masker = new Masker();
  for (const mask of masks) masker.add(mask);
  return (line) => masker.apply(line);
}
const printed = ({ stdout }) => stdout.split("\n").flatMap((line) => parseCommand(line)?.data ?? []);

let vault, host;
const give = (secrets) => host.use({ allow: [{ ...APP, secrets }] });
const PATH = "secret/repos/acme/app";
beforeAll(async () => {
  vault = await startVault();
  host = await vault.host({ allow: [APP] });
});

const MASKERS = {
  async hook(secret) {
    await vault.put(`${PATH}/corpus`, { secret });
    give({ S: `${PATH}/corpus#secret` });
    return byRunner((await host.run()).masks);
  },
  "jobguard mask": async (secret) => byRunner(printed(await jobguard(["mask"], { input: secret }))),
  "GitLab's filter": (secret) => (line) =>
    new OutputFilter(maskForms(bytes(secret), false))
      .write(bytes(`${line}\n`))
      .toString()
      .slice(0, -1),
};

describe.each(Object.keys(MASKERS))("through %s", (way) => {
  test.each(CORPUS)("$name", async ({ secret, hidden, readable }) => {
    const mask = await MASKERS[way](secret);
    expect(formsOf(hidden).map(mask).filter(leaks)).toEqual([]);
    expect(readable.map(mask)).toEqual(readable);
  });
});

test("a line that is neither public nor a literal stays masked, whatever it holds", () => {
  const mask = byRunner(maskForms(bytes(`${dotenv("x".repeat(9))}12345678\nplain words\n`), true));
  expect(["DB_HOST=db.internal.example.com", "PORT=8080", "12345678", "plain words"].map(mask)).toEqual(
    Array(4).fill("***"),
  );
  expect(
    byRunner(maskForms(bytes(kubeconfig("a").replace("https://", "https://ci:hunter22@")), true))("hunter22"),
  ).toBe("***");
});

test("a kubeconfig, a service account and a dotenv file each need under 60 masks, keys and certificates aside", () => {
  const token = random("token", 40);
  for (const secret of [kubeconfig(token, ""), serviceAccount(token, ""), dotenv(token)])
    expect(maskForms(bytes(secret), true).length).toBeLessThan(60);
});

test("nearly every random text looks random, and names do not", () => {
  for (const length of [16, 24, 40]) {
    const missed = Array.from({ length: 1000 }, (_, seed) => random(String(seed), length)).filter(
      (text) => !looksRandom(text),
    );
    expect(missed.length).toBeLessThan(length === 16 ? 20 : 5);
  }
  const names = [
    "production",
    "MyDatabase1",
    "eu-west-1",
    "2027-01-04T09:00:00Z",
    "192.168.100.200",
    "ubuntu-24.04",
    "application/json",
  ];
  expect(names.filter(looksRandom)).toEqual([]);
});

test("the tools on this machine print nothing of a password with many kinds of character", async () => {
  const value = `${random("a", 9)}/${random("b", 9)}+${random("c", 9)} é"<&'~*=${random("d", 9)}`;
  const server = await serve(({ url, body }) => [200, `${url}\n${body}`]);
  const script = `curl -sG --data-urlencode "=$S" $URL; curl -s --data-urlencode "=$S" $URL; echo
    python3 -c 'import json, os, urllib.parse as u; s = os.environ["S"]; print(json.dumps(s), u.urlencode({"": s}))'
    node -p 'new URLSearchParams({ "": process.env.S }).toString()'; echo "\${S@Q}"; sh -c 'export -p' | grep ' S='`;
  const { stdout, status } = await exec("bash", ["-ec", script], { env: { S: value, URL: server.address } });
  // As System.Text.Json writes it.
  const dotNet = value.replace(
    /[+é"<&']/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).toUpperCase().padStart(4, "0")}`,
  );
  const lines = [...stdout.replace("export", "").split("\n"), dotNet];
  expect([status, lines.filter(leaks).length]).toEqual([0, 7]);
  expect(lines.map(byRunner(maskForms(bytes(value), true))).filter(leaks)).toEqual([]);
});

test.each([
  'a="',
  "a={",
  "<a>",
  "<a><![CDATA[",
  "://a:",
  "a: |\n ",
  "password ",
  " ",
  "a=b;",
  "-----BEGIN A-----",
  "a.",
  `a=${"'".repeat(3)}`,
  "a=b #",
])("a quarter of a megabyte of %j is searched to its end", (piece) =>
  expect(maskForms(bytes(`x${piece.repeat(250_000 / piece.length)}`), true).length).toBeGreaterThan(0),
);

test("a weak mask is named by its secret and key, and never by its text", () => {
  const warningsOf = (text, more = {}) =>
    planMasks([{ name: "DB", value: bytes(text), ...more }], true).warnings;
  expect(warningsOf("postgres", { key: "user" })).toEqual([
    expect.stringMatching(/^DB is a common word.* the key "user"/),
  ]);
  const json = JSON.stringify({ env: "production", password: "password", token: random("t") });
  expect(warningsOf(json)).toEqual([
    expect.stringContaining('DB has a short or common word under "env", on a line,'),
  ]);
  expect(warningsOf(json).join()).not.toMatch(/production|password/);
  expect(warningsOf(JSON.stringify({ env: "production" }), { publicKeys: ["env"] })).toEqual([]);
});

describe("values and names", () => {
  beforeAll(() =>
    vault.put(`${PATH}/db`, {
      ...{
        userName: "postgres",
        region: "eu-west-1",
        password: "db-password-value",
        absent: null,
        enabled: true,
      },
      ...{ "token ": "echoed-token\n", file: "STAGE=blue-green\nTOKEN=inner-token\n" },
      pem: "-----BEGIN OPENSSH PRIVATE KEY-----\nb3BlbnNzaC1rZXk\n-----END OPENSSH PRIVATE KEY-----",
    }),
  );
  const db = { vault: `${PATH}/db` };

  test("a wildcard keeps case, skips a null, and gives way to a key that is named", async () => {
    give({
      "TF_VAR_*": { ...db, case: "keep", public: ["region", "STAGE"] },
      TF_VAR_userName: { ...db, key: "userName", mask: false },
      GITHUB_API_TOKEN: { ...db, key: "token ", trim: true },
    });
    const run = "echo postgres eu-west-1 /dev/null true STAGE=blue-green db-password-value inner-token";
    const { variables, log } = await host.run({ steps: [{ name: "step", run }] });
    expect(variables).toMatchObject({
      TF_VAR_userName: "postgres",
      TF_VAR_enabled: "true",
      GITHUB_API_TOKEN: "echoed-token",
    });
    expect(Object.keys(variables)).not.toContain("TF_VAR_absent");
    expect(log).toContain("postgres eu-west-1 /dev/null true STAGE=blue-green *** ***\n");
    expect(log.match(/\S+(?= is one line that ends in a line break.* the key "token ")/g)).toEqual([
      "TF_VAR_token_",
    ]);
  });

  test("a key file without its last line break gets a warning", async () => {
    give({ KEY: { ...db, key: "pem", as: "file" } });
    const result = await host.run();
    expectAdmitted(result);
    expect(result.log).toContain("which ssh rejects");
  });

  test.each([
    ["token", 'The nearest is "token ", with white space'],
    ["username", 'The nearest is "userName".'],
    ["certificate", "Keys are literal"],
  ])("the missing key %s", async (key, hint) => {
    give({ A: { ...db, key } });
    expectStopped(await host.run(), hint);
  });

  test("Vault's refusal speaks of case when the owner has capitals", async () => {
    give({ A: { ...db, key: "password" } });
    expectStopped(
      await host.run({ repository: "Acme/app" }),
      "case-sensitive, and the platform spells this repository Acme/app",
    );
  });

  test.each([
    [["GITHUB_TOKEN", "GITHUB_APP_*", "ACTIONS_DEPLOY_KEY", "RUNNER_REGISTRATION_TOKEN"], 0],
    ...[
      "GITHUB_ENV",
      "github_api_url",
      "GITHUB_ACTIONS_RUNNER_TRACE",
      "RUNNER_TEMP",
      "ACTIONS_RUNTIME_TOKEN",
    ].map((name) => [[name], 1]),
  ])("the names %j give status %d", async (names, status) => {
    give(Object.fromEntries(names.map((name) => [name, db])));
    expect((await host.cli(["check"])).status).toBe(status);
  });
});
