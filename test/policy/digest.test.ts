import { createHash } from "node:crypto";
import { rmSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { version } from "../../package.json";
import { digestOf } from "../../src/policy/digest";
import { PolicyFile } from "../../src/policy/load";
import { APP, expectAdmitted, FORK, Host, serve, startVault } from "../support";

const real = (text) => createHash("sha256").update(text).digest("hex");

const RULES = "version: 1\nallow:\n  - repository: acme/web\n";
const FILES = {
  "policy.yaml": "version: 1\ninclude: [team.yaml, rules.d]\n",
  "team.yaml": RULES,
  "rules.d/a.yaml": "version: 1\n",
};

/** Each call has a folder of its own. */
async function digestWith(changes = {}, path = "policy.yaml") {
  const host = new Host();
  for (const [name, text] of Object.entries({ ...FILES, ...changes })) if (text) host.write(name, text);
  const file = new PolicyFile(`${host.folder}/${path}`);
  await file.include(file.validate(), () => Promise.resolve([]));
  return digestOf(file.contents);
}
const withSettings = (text) => digestWith({ "policy.yaml": `version: 1\n${text}\n` });

test("version 1 is what the manual says", async () => {
  const texts = [FILES["policy.yaml"], "team.yaml", RULES, "a.yaml", "version: 1"].map((text) => text.trim());
  expect(await digestWith()).toBe(`v1:${real(JSON.stringify(texts)).slice(0, 16)}`);
});

test("every change gives another digest", async () => {
  const changes = [
    {},
    { "policy.yaml": `${FILES["policy.yaml"]}# note` },
    { "policy.yaml": `${FILES["policy.yaml"]}mode: audit` },
    { "team.yaml": RULES.replace("web", "app") },
    { "team.yaml": FILES["rules.d/a.yaml"], "rules.d/a.yaml": RULES },
    { "rules.d/b.yaml": "version: 1" },
    { "rules.d/a.yaml": "", "rules.d/b.yaml": "version: 1" },
    { "rules.d/a.yaml": "", "rules.d/README": "none" },
  ];
  const settings = [
    "audit: { url: https://a.example/in }",
    "audit: { url: https://b.example/in }",
    "audit: { url: https://a.example/in, headers: { A: x } }",
    "audit: { url: https://a.example/in, headers: { B: x } }",
    "audit: { url: https://a.example/in, headers: { B: { file: x } } }",
    "audit: { url: https://a.example/in, headers: { B: { file: y } } }",
    "chat: { slack: { env: A } }",
    "chat: { slack: { env: B } }",
  ];
  const digests = await Promise.all([
    ...changes.map((each) => digestWith(each)),
    ...settings.map(withSettings),
  ]);
  expect(new Set(digests).size).toBe(digests.length);
});

test("the folder, the policy's name, line ends, the encoding and files that are not read do not count", async () => {
  const digests = await Promise.all([
    digestWith(),
    digestWith({ "next.yaml": FILES["policy.yaml"] }, "next.yaml"),
    digestWith({ "team.yaml": `\ufeff${RULES.replaceAll("\n", "\r\n")}\r\n` }),
    digestWith({ "team.yaml": Buffer.from(`\ufeff${RULES}`, "utf16le") }),
    digestWith({ "rules.d/.a.yaml.swp": "x", "rules.d/README": "x" }),
  ]);
  expect(new Set(digests).size).toBe(1);
});

test.each([
  "audit: { url: 'https://ci:SECRET@a.example/SECRET?key=SECRET' }",
  "audit:\n  url: https://a.example\n  headers:\n    Authorization: >-\n      Basic\n      SECRET\n    X: SECRET",
  "vault: { headers: &h { X-Gate: SECRET } }\naudit: { url: https://a.example, headers: *h }",
  "chat: [{ slack: https://a.example/SECRET }, { teams: SECRET }, { discord: SECRET }, { webhook: SECRET }]",
  'chat: { <<: { "token": "SECRET" }, mattermost: https://a.example, channel: c }',
  "vault: { address: [https://ci:SECRET@vault.example.com] }",
])("no guess at a credential can be tried against the digest of %j", async (text) => {
  expect(await withSettings(text.replaceAll("SECRET", "hunter2"))).toBe(await withSettings(text));
});

const checked = async (host, words = [], env = {}) =>
  JSON.parse((await host.cli(["check", "--json", ...words], { env })).stdout);

test("the file, the collector and check agree, and what is invalid or unreadable is not hashed", async () => {
  const collector = await serve(() => [200]);
  const policy = { pool: "p", audit: { file: "audit.jsonl", url: collector.address }, include: "team.yaml" };
  const host = new Host({ ...policy, allow: [APP] });
  const team = host.write("team.yaml", RULES);
  const { policy: digest } = await checked(host);
  expect((await host.cli(["check"])).stdout).toContain(`policy.yaml: digest ${digest}\n`);
  await host.run();
  await host.run(FORK);
  host.write("team.yaml", "password: hunter2");
  await host.run();
  expect(await checked(host)).not.toHaveProperty("policy");
  rmSync(team);
  await host.run();
  host.setPolicy({ ...policy, tokn: "hunter2" });
  await host.run();
  expect(host.audit()).toMatchObject(
    [digest, digest, null, null, null].map((each) => ({ policy: each, jobguard: version, pool: "p" })),
  );
  expect(collector.requests.map(({ body }) => JSON.parse(body))).toEqual(host.audit());
});

test("a job without secrets gets its digest without node:crypto", async () => {
  const host = new Host({ allow: [APP] });
  const said = `process.moduleLoadList.includes("NativeModule crypto") ? "with crypto" : "no crypto"`;
  const result = await host.preload(`process.on("exit", () => console.log(${said}))`).run();
  expect([result.log, host.audit()[0].policy]).toEqual([
    expect.stringContaining("no crypto"),
    expect.stringMatching(/^v1:/),
  ]);
});

describe("with documents in Vault", () => {
  let vault;
  beforeAll(async () => {
    vault = await startVault();
  });
  const doctor = async (host) => {
    const { stdout } = await host.cli(["doctor", "--runner-dir", host.runner, "--json"]);
    return JSON.parse(stdout).findings.filter(({ check }) => check === "digest");
  };
  const hostWith = async (place) => {
    const team = new Host().write("team.yaml", RULES);
    const host = await vault.host({ include: [{ vault: place }, team], allow: [APP] });
    await host.cli(["install", "--runner-dir", host.runner, "--prefix", `${host.folder}/opt`]);
    return host;
  };
  const admin = () => ({ VAULT_TOKEN: vault.token });

  test("an edit changes the second part, and whoever cannot read it says so", async () => {
    await vault.put("secret/pools/builders/rules", { policy: RULES });
    const host = await hostWith("secret/pools/builders/rules");
    expectAdmitted(await host.run());
    const [{ policy: digest }] = host.audit();
    const [files] = digest.split("+");
    expect(digest).toMatch(/^v1:\w{16}\+[0-9a-f]{16}$/);
    expect((await checked(host, [], admin())).policy).toBe(digest);
    expect((await checked(host, ["--include", host.write("copy", RULES)])).policy).toBe(digest);
    expect(await doctor(host)).toMatchObject([{ status: "ok", policy: digest, message: digest }]);
    expect((await host.cli(["check"])).stdout).toContain(
      `digest ${files}+unread. A document in Vault was not read`,
    );

    for (const policy of [`${RULES}# edit`, "hunter2"]) {
      await vault.put("secret/pools/builders/rules", { policy });
      await host.run();
    }
    rmSync(`${host.folder}/runner.key`);
    await host.run();
    const [, edited, ...unread] = host.audit().map(({ policy }) => policy);
    expect([edited.split("+")[0], edited === digest, ...unread]).toEqual([
      files,
      false,
      `${files}+unread`,
      `${files}+unread`,
    ]);
    expect(await doctor(host)).toMatchObject([
      { policy: `${files}+unread`, message: expect.stringContaining("not read") },
    ]);
  });

  test("each origin has its own second part, and a fork's job does not change what the host is listed with", async () => {
    await vault.put("secret/pools/builders/by/internal", { policy: RULES });
    await vault.put("secret/pools/builders/by/fork", { policy: "version: 1" });
    const host = await hostWith("secret/pools/builders/by/${origin}");
    await host.run();
    await host.run(FORK);
    const [internal, fork] = host.audit().map(({ policy }) => policy);
    const [files] = internal.split("+");
    expect(new Set([internal, fork, `${files}+unread`]).size).toBe(3);
    const digests = { policy: internal, origins: { internal, fork, unknown: `${files}+unread` } };
    expect(await checked(host, ["--vault"], admin())).toMatchObject(digests);
    expect(await doctor(host)).toMatchObject([digests]);
    const { hosts } = JSON.parse((await host.cli(["log", "--hosts", "--json"])).stdout);
    expect(hosts).toMatchObject([{ policy: files, failing: null }]);
  });
});
