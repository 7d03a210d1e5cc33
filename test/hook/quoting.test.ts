import { describe, expect, test } from "vitest";
import { showProblem } from "../../src/policy/problem";
import { APP, expectStopped, Host, serve, startVault } from "../support";
import { load } from "../support/policy";

const SECRET = "Zq7xK9wPm2";
const inRule = (line) => `allow:\n  - repository: acme/app\n    ${line}`;

test.each([
  `chat: { slack: a, token:${SECRET} }`,
  `chat:\n  token:${SECRET}\n  slack: a`,
  `${SECRET}: 1`,
  `vault: { headers: { X-Token:${SECRET} } }`,
  `vault: { headers: { ${SECRET}: [a] } }`,
  `vault: { kv: { ${SECRET}: 3 } }`,
  `mode: ${SECRET}`,
  `contact: *${SECRET}`,
  `contact: !${SECRET} a`,
  `contact: |${SECRET}`,
  `contact: "\\U${SECRET}"`,
  `contact: !${SECRET}!x a`,
  `contact: @${SECRET}`,
  `contact: [a]${SECRET}`,
  `<<: ${SECRET}`,
  `secrets: { ${SECRET}: a/b }`,
  `secrets: { ${SECRET}: a/b#c, ${SECRET.toUpperCase()}: a/b#c }`,
  `secrets: { ${SECRET}-: a/b#c }`,
  `secrets: { A: ${SECRET} }`,
  `secrets: { A: "a/\${${SECRET}}#b" }`,
  `secrets: { A: { vault: a/b, post: { ${SECRET}: {} } } }`,
  `include: { vault: ${SECRET} }`,
  inRule(`ref: ${SECRET}`),
  inRule(`base_ref: ['**', '!${SECRET}']`),
  inRule(`job: ' "${SECRET}'`),
  inRule(`require: { window: { days: ${SECRET}, zone: UTC } }`),
  `tests: [{ job: { ref: ${SECRET} }, expect: deny }]`,
])("the kind of the error in %j does not quote it", (text) => {
  let shown = [];
  try {
    load(`version: 1\n${text}\n`);
  } catch (error) {
    shown = error.problems.map(showProblem);
  }
  expect(shown[0]).toMatch(/policy.yaml:\d+:\d+: \w/);
  expect(shown.join().toLowerCase()).not.toContain(SECRET.toLowerCase().slice(0, 5));
});

describe("only check quotes a policy", () => {
  test("with a forgotten space", async () => {
    const host = new Host();
    host.setPolicy(`version: 1\naudit: { file: ${host.auditFile} }\nchat: { slack: a, token:${SECRET} }\n`);
    const result = await host.run();
    expectStopped(result, "policy.yaml:3:19: unknown key");
    const others = await Promise.all(
      [["doctor"], ["doctor", "--json"], ["explain", "--repository", "a/b"], ["vault", "setup"]].map(
        (words) => host.cli(words),
      ),
    );
    for (const text of [
      result.raw,
      JSON.stringify(host.audit()),
      ...others.map(({ stdout, stderr }) => stdout + stderr),
    ]) {
      expect(text).toContain("unknown key");
      expect(text).not.toContain(SECRET);
    }
    expect((await host.cli(["check"])).stdout).toContain(`unknown key "token:${SECRET}"`);
  });

  test("that includes a secret, from a file or from Vault", async () => {
    const [vault, chat] = await Promise.all([startVault(), serve(() => [200])]);
    await vault.put("secret/pools/builders/rules", { policy: `version: 1\n${SECRET}: x` });
    const inVault = { vault: "secret/pools/builders/rules" };
    const host = await vault.host({ include: inVault });
    host.use({ include: ["token.json", inVault], chat: { webhook: chat.address }, allow: [APP] });
    host.write("token.json", `{"${SECRET}": 1}`);
    const result = await host.run();
    expectStopped(result, /token.json:1:2: unknown key[^]*rules:2:1: unknown key/);
    expect(chat.requests).toHaveLength(1);
    expect(result.raw + JSON.stringify(host.audit()) + chat.requests[0].body).not.toContain(SECRET);
  });

  test.each([
    [{ include: SECRET }, /cannot read the include at .*policy.yaml:\d+:10: no such file/, 2],
    [{ allow: [{ ...APP, require: { window: { days: "mon", zone: SECRET } } }] }, /not a time zone/, 1],
  ])("with %j", async (policy, cause, status) => {
    const host = new Host(policy);
    const result = await host.run();
    expectStopped(result, cause);
    expect(result.raw + JSON.stringify(host.audit())).not.toContain(SECRET);
    const checked = await host.cli(["check"]);
    expect([checked.status, checked.stdout + checked.stderr]).toEqual([
      status,
      expect.stringContaining(SECRET),
    ]);
  });

  test("with a secret id where the name of the key's file belongs", async () => {
    const vault = {
      address: (await serve(() => [403, {}])).address,
      auth: { method: "approle", role_id: "r", key: SECRET },
    };
    const result = await new Host({ vault, allow: [{ ...APP, export_token: true }] }).run();
    expectStopped(result, "the policy's name for the key is that of no file");
    expect(result.raw).not.toContain(SECRET);
  });

  test("with a token where the name of its file or variable belongs", async () => {
    const chat = [{ env: SECRET }, { file: `https://chat.example/${SECRET}` }, { env: "SLACK_URL" }].map(
      (slack) => ({ slack }),
    );
    const { raw } = await new Host({ chat }).run();
    expect(raw.match(/chat was not told/g)).toHaveLength(3);
    expect(raw).toContain("the variable SLACK_URL");
    expect(raw).not.toContain(SECRET);
  });
});
