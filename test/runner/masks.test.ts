import { generateKeyPairSync } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { APP, expectRefused, expectServed, HOOK, mark, RealRunner, startVault } from "./support";

const PATH = "secret/repos/acme/app/all";
const PEM = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({
  type: "pkcs1",
  format: "pem",
});
const VALUES = {
  TOKEN: "tok_9fK2mQ7xR4vB8nL1cZ5hW3jD6sT0yPaEuGi",
  PASSWORD: "p@ss w0rd/+&='\"\\é?>~<end",
  PEM,
  JSON: JSON.stringify(
    { user: "service-account", key: PEM, url: "postgres://app:s3cr%40t-pw@db/x" },
    null,
    2,
  ),
};
const ODD = '\n  it\'s "é" $x `y` 100%0A\r\nA=b\nEOF\n::error::obeyed\n##[error]obeyed\n\n';

let vault, host, runner;
const give = (secrets, rule = {}) => host.use({ allow: [{ ...APP, secrets, ...rule }] });
const inHome = (name) => readFileSync(join(host.folder, name), "utf8");
const liveTokens = async () => (await vault.call("GET", "auth/token/accessors?list=true")).data.keys.length;

beforeAll(async () => {
  vault = await startVault();
  await vault.put(PATH, { ...VALUES, ODD, EMPTY: "" });
  host = await vault.host({ allow: [APP] });
  const env = { ACTIONS_RUNNER_HOOK_JOB_COMPLETED: join(HOOK, "job-completed.sh") };
  runner = await new RealRunner(host).start({ env });
});

test("each value arrives byte for byte, over the job's own env, and none is obeyed as a command", async () => {
  give({ "*": PATH });
  const result = await runner.run({ env: { TOKEN: "the job's" }, steps: [{ run: 'env -0 >"$HOME/env"' }] });
  expectServed(result, []);
  const variables = Object.fromEntries(
    inHome("env")
      .split("\0")
      .map((entry) => entry.split(/=(.*)/s, 2)),
  );
  expect(variables).toMatchObject({ ...VALUES, ODD, EMPTY: "" });
  expect(result.annotations.filter(({ level }) => level === "failure")).toEqual([]);
});

const python = (code) =>
  `python3 -c 'import os, json, shlex, base64, urllib.parse as u; s = os.environ["S"]; print(${code})'`;
const WAYS = [
  'echo "$S"',
  'printf %s "$S" | base64',
  'echo "$S" | base64',
  'echo "a$S" | base64 -w0',
  'echo "ab$S!" | base64 -w0',
  'printf %s "$S" | od -An -v -tx1 | tr -d " \\n"',
  'printf %q "$S"',
  '(set -x; : "$S") 2>&1',
  ...["json.dumps(s)", "u.quote(s)", "u.quote_plus(s)", "shlex.quote(s)"].map(python),
  ...["s.encode().hex().upper()", "base64.urlsafe_b64encode(s.encode()).decode()"].map(python),
];

/** What each way of printing each value left in the log. */
async function printed({ secrets = undefined } = {}) {
  const lines = Object.keys(VALUES).flatMap((name) =>
    WAYS.map((way) => `export S="$${name}"; echo '[['; ${way}; echo; echo ']]'`),
  );
  const result = await runner.run({ secrets, steps: [{ run: lines.join("\n"), env: secrets }] });
  expectServed(result, []);
  const outputs = [...result.log.matchAll(/^\[\[\n(.*?)^\]\]$/gms)].map(([, text]) => text);
  expect(outputs).toHaveLength(lines.length);
  return { ...result, showing: outputs.filter((text) => /[A-Za-z0-9+/]{9}/.test(text)) };
}

test("control: with the runner's own masks alone, some ways of printing show a secret", async () => {
  host.use({ allow: [APP] });
  expect((await printed({ secrets: VALUES })).showing).not.toEqual([]);
});

test("no way of printing shows a secret, nor does a step's header or the Worker's own log", async () => {
  give(Object.fromEntries(Object.keys(VALUES).map((name) => [name, `${PATH}#${name}`])));
  const { showing, log } = await printed();
  expect(showing).toEqual([]);
  expect(log).toContain("TOKEN: ***");
  for (const piece of [VALUES.TOKEN, "w0rd", "s3cr", ...PEM.split("\n").slice(1, -3)])
    expect(log + runner.workerLog()).not.toContain(piece);
});

test("a value that starts with a combining mark is masked, and not printed with the command that masks it", async () => {
  const starts = ["\u0301", "\u0e33", "\u{1f3fb}", "\uff9e", "\u200d\u0301", "\u0001\u0301", "first\n\u093e"];
  const values = Object.fromEntries(
    starts.map((start, index) => [`V${index}`, `${start}Zq7w1Nf5Hs8b${index}`]),
  );
  await vault.put(`${PATH}-marks`, values);
  give({ "*": `${PATH}-marks` });
  const run = Object.keys(values).map((name) => `echo "$${name}>"`);
  const result = await runner.run({ steps: [{ run: run.join("\n") }] });
  expectServed(result, []);
  expect(result.log).not.toContain("Zq7w");
  expect(result.log.match(/^\*\*\*>$/gm)).toHaveLength(starts.length);
});

test("a job's output that holds a secret does not leave the runner", async () => {
  give({ TOKEN: `${PATH}#TOKEN` });
  const run =
    'echo "plain=hello" >>"$GITHUB_OUTPUT"; echo "coded=$(echo "x$TOKEN" | base64)" >>"$GITHUB_OUTPUT"';
  const outputs = { plain: "${{ steps.a.outputs.plain }}", coded: "${{ steps.a.outputs.coded }}" };
  const { ends } = await runner.run({ steps: [{ id: "a", run }], outputs });
  expect(Object.keys(ends[0].outputs)).toEqual(["plain"]);
});

test("a step finds the jobguard command, and masks a value of its own", async () => {
  host.use({ allow: [APP] });
  const run = 'V=$(echo Zq7w1Nf5Hs8bKd3 | tr a-z A-Z); echo "$V" | jobguard mask; echo "<$V>"';
  const result = await runner.run({ steps: [{ run }] });
  expectServed(result, []);
  expect(result.log).toContain("<***>");
});

test("a file and an exported token last for the job, and no longer", async () => {
  give({ KEY: { vault: `${PATH}#PEM`, as: "file" } }, { export_token: true });
  const run =
    'cp "$KEY" "$HOME/key"; printf %s "$KEY" >"$HOME/path"; printf %s "$VAULT_TOKEN" >"$HOME/token"';
  const job = runner.send({
    steps: [{ run: `${run}; ${mark("copied")}; until [ -e "$HOME/go" ]; do sleep 0.1; done` }],
  });
  await runner.until(() => runner.ran().length > 0);
  const lookUp = async () =>
    (await vault.call("GET", "auth/token/lookup-self", undefined, inHome("token"))).status;
  expect(await lookUp()).toBe(200);
  host.write("go", "");
  expectServed(await job.done, ["copied"]);
  expect([inHome("key"), existsSync(inHome("path")), await lookUp()]).toEqual([PEM, false, 403]);
});

test("a job that cannot have all of its secrets runs nothing, leaves no token, and gives the next job none", async () => {
  const before = await liveTokens();
  give({ TOKEN: `${PATH}#TOKEN`, MORE: `${PATH}#missing` }, { export_token: true });
  const result = await runner.run();
  expectRefused(result, "MORE");
  expect(result.log).not.toContain(VALUES.TOKEN);
  expect(await liveTokens()).toBe(before);
  host.use({ allow: [APP] });
  const run = `test -z "\${TOKEN+set}\${VAULT_TOKEN+set}"; ${mark("clean")}`;
  expectServed(await runner.run({ steps: [{ run }] }), ["clean"]);
});
