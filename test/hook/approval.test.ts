import { beforeAll, describe, expect, test } from "vitest";
import {
  APP,
  HOOK,
  expectAdmitted,
  expectStopped,
  relay,
  serve,
  sleep,
  startVault,
  until,
  runStep,
  workerLog,
} from "../support";

const NO_HASH = `sha256:v1:${"0".repeat(64)}`;
const rule = {
  ...APP,
  require: { approval: true, script: { hashes: [NO_HASH], otherwise: "approve" } },
  secrets: { KEY: "secret/repos/acme/app/a#key" },
};
let vault, host, group;

beforeAll(async () => {
  vault = await startVault();
  host = await vault.host({ allow: [rule] });
  await vault.put("secret/repos/acme/app/a", { key: "given-after-approval" });
  group = await vault.tokenWith(["jobguard-builders-approve-any"]);
});

async function waitingJob(policy = {}, facts = {}) {
  host.use({ allow: [rule], ...policy });
  const job = host.start({ workerLog: workerLog(), ...facts });
  const [, code] = await job.logged(/jobguard approve (\S+)/);
  return { ...job, code, data: code.replace("/", "/data/") };
}

const approve = (token, ...words) => host.cli(["approve", ...words], { env: { VAULT_TOKEN: token } });

test("one approval covers all checks, outlasts the hook's deadline, and comes before any secret is read", async () => {
  const front = await relay(vault.address);
  const job = await waitingJob({ timeout: "3s", vault: { address: front.address } });
  expect(job.result.log).toContain(
    `${front.address}/ui/vault/secrets/secret/show/approvals/builders/octocat/`,
  );
  expect((await approve(group)).stdout).toContain(`${job.code}\n  job      acme/app, build.yml`);
  expect((await approve(group, job.code, "--show")).stdout).toMatch(
    /LANG: C[^]*uses: actions\/checkout@v4[^]*fetch-depth: "0"[^]*npm ci[^]*The job is waiting/,
  );
  await sleep(6500); // Past the time limit, and past the watchdog's three seconds more.
  expect(front.requests.filter(({ url }) => url.includes("repos/"))).toEqual([]);
  expect((await approve(group, job.code)).status).toBe(0);
  expectAdmitted(await job.done, { KEY: "given-after-approval" });
  expect(host.audit().at(-1).approval).toEqual({ code: job.code.replace("secret/", ""), approved: true });
  expect((await approve(group, job.code)).status).toBe(1);

  const again = await waitingJob({ approval: { timeout: "2s" } });
  expect(again.code).not.toBe(job.code);
  expectStopped(await again.done, "nobody approved it within 2s");
  expect((await approve(group, again.code)).status).toBe(1);
});

test("the approver is told when a mask hides a part of the job, and only then", async () => {
  const shownFor = async (...steps) => {
    const job = await waitingJob(
      {},
      { workerLog: workerLog("plain.log", (message) => (message.steps = steps)) },
    );
    const texts = [(await approve(group)).stdout, (await approve(group, job.code, "--reject")).stdout];
    return [...texts, (await job.done).log];
  };
  for (const text of await shownFor(runStep("make"))) expect(text).not.toMatch(/hidden/i);
  for (const text of await shownFor(
    runStep("a", { name: "x-ghcr-signature=1" }),
    runStep("b", { name: "&" }),
  ))
    expect(text).toContain("NOT ALL OF THIS JOB CAN BE SHOWN: steps may be hidden");
  const [, shown] = await shownFor(runStep('curl -H "Authorization: Bearer $X" https://example.com/api'));
  expect(shown).toMatch(
    /hidden +NOT ALL[^]*HIDDEN: in step 1[^]*Authorization: \*\*\*" https:\/\/example.com\/api/,
  );
});

test("a rejection refuses, also when the code is deleted afterwards", async () => {
  const job = await waitingJob();
  job.worker.kill("SIGSTOP");
  await approve(group, job.code, "--reject");
  await vault.call("DELETE", job.data);
  job.worker.kill("SIGCONT");
  expectStopped(await job.done, "a person rejected it");
});

test("approve-own reaches the runs that the person started, and no others", async () => {
  await vault.write("sys/auth/userpass", { type: "userpass" });
  const { accessor } = (await vault.call("GET", "sys/auth")).data["userpass/"];
  const tokens = {};
  for (const name of ["octocat", "mallory"]) {
    await vault.write(`auth/userpass/users/${name}`, {
      password: "pw",
      token_policies: "jobguard-builders-approve-own",
    });
    const { id } = (await vault.write("identity/entity", { name })).data;
    await vault.write("identity/entity-alias", { name, canonical_id: id, mount_accessor: accessor });
    tokens[name] = (await vault.write(`auth/userpass/login/${name}`, { password: "pw" })).auth.client_token;
  }
  const job = await waitingJob({}, { actor: "OctoCat" });
  expect((await approve(tokens.mallory)).stdout).toMatch(
    /^No job waits for you.\nYou see only the runs of the login "mallory"[^\n]*\n$/,
  );
  expect((await approve(tokens.mallory, job.code)).status).toBe(2);
  expect((await approve(tokens.octocat)).stdout).toContain(job.code);
  expect((await vault.call("DELETE", job.data, undefined, tokens.octocat)).status).toBe(204);
  expectAdmitted(await job.done);
});

test("the runner's token cannot approve, and one that could is refused", async () => {
  const front = await relay(vault.address);
  const job = await waitingJob({ vault: { address: front.address } });
  const token = front.requests.at(-1).headers["x-vault-token"];
  const attempts = [
    ["DELETE", "data"],
    ["POST", "data"],
    ["POST", "delete"],
    ["POST", "destroy"],
    ["POST", "metadata"],
    ["DELETE", "metadata"],
  ];
  for (const [method, kind] of attempts) {
    const body = method === "POST" ? { versions: [1], data: {} } : undefined;
    expect((await vault.call(method, job.code.replace("/", `/${kind}/`), body, token)).status).toBe(403);
  }
  await approve(group, job.code, "--reject");
  await job.done;
  host.use({ allow: [rule], vault: { auth: { method: "token" } } });
  expectStopped(await host.run({ env: { VAULT_TOKEN: "root" } }), "the runner's own token could approve");
});

test("a bare 404 never approves", async () => {
  const job = await waitingJob({ approval: { timeout: "3s" } });
  await vault.call("DELETE", job.code.replace("/", "/metadata/"));
  expectStopped(await job.done, /nobody approved it within 3s \(Vault answered 404\)/);
});

test("on a mount that deletes by itself, expiry refuses and a person's deletion approves", async () => {
  await vault.write("secret/config", { delete_version_after: "2s" });
  expectStopped(await (await waitingJob()).done, "its code expired in Vault");
  await vault.write("secret/config", { delete_version_after: "1h" });
  const job = await waitingJob();
  await vault.call("DELETE", job.data);
  expectAdmitted(await job.done);
  await vault.write("secret/config", { delete_version_after: "0s" });
});

test("a wait outlasts the token", async () => {
  const role = "auth/jobguard-builders/role/build";
  await vault.write(role, { role_type: "jwt", token_ttl: 2 });
  const job = await waitingJob();
  await sleep(3000);
  await approve(group, job.code);
  expectAdmitted(await job.done, { KEY: "given-after-approval" });
  await vault.write(role, { role_type: "jwt", token_ttl: 300 });
});

test("cancelling the run ends the wait, even while Vault hangs, and no step runs", async () => {
  const front = await relay(
    vault.address,
    ({ method, url }) => (method === "GET" && url.includes("approvals")) || undefined,
  );
  const job = await waitingJob({ vault: { address: front.address } });
  await job.cancel();
  expectStopped(await job.done, "the run was cancelled");
});

test("approve deletes nothing but a code", async () => {
  for (const code of ["secret/repos/acme/app/a", `secret/approvals/../repos/9-${"a".repeat(20)}`]) {
    expect(await approve("root", code)).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("not an approval code"),
    });
  }
});

describe("chat", () => {
  const ref = "refs/heads/fix/@all-<!channel>-```-[x](https://evil.example)";

  test("Mattermost gets one thread a job, with its token from Vault", async () => {
    const site = await serve(() => [201, { id: `post${site.requests.length}` }]);
    await vault.put("secret/chat", { token: "bot-token-value" });
    const chat = { mattermost: site.address, channel: "channel1", token: { vault: "secret/chat" } };
    host.use({ allow: [rule], chat });
    await host.cli(["vault", "setup"], { env: { VAULT_TOKEN: "root" } });
    const job = await waitingJob({ chat }, { ref });
    await until(() => site.requests.length === 1);
    await approve(group, job.code);
    expectAdmitted(await job.done);
    const posts = site.requests.map(({ body }) => JSON.parse(body));
    expect(posts).toMatchObject([
      { channel_id: "channel1" },
      { root_id: "post1", message: expect.stringContaining("was admitted") },
    ]);
    expect(site.requests[0]).toMatchObject({
      url: "/api/v4/posts",
      headers: { authorization: "Bearer bot-token-value" },
    });
    const [before, block, after, ...rest] = posts[0].message.split("```");
    expect([
      block.includes("@all"),
      /@|evil/.test(before + after),
      after.includes("/ui/vault/"),
      rest,
    ]).toEqual([true, false, true, []]);
  });

  test("Slack and a webhook hear of refusals, and of admissions only if asked", async () => {
    const [slack, webhook] = [await serve(() => [200, "ok"]), await serve(() => [204])];
    host.use({
      allow: [APP],
      chat: [{ slack: { env: "SLACK_URL" } }, { webhook: webhook.address, on: ["refusal", "admission"] }],
    });
    const env = { SLACK_URL: `${slack.address}/services/x` };
    await host.run({ env, ref, repository: "acme/other" });
    await host.run({ env });
    expect(webhook.requests.map(({ body }) => JSON.parse(body))).toMatchObject([
      { version: 1, event: "refusal", job: { ref } },
      { event: "admission" },
    ]);
    const [message, ...others] = slack.requests.map(({ body }) => JSON.parse(body));
    expect([message.text, message.blocks.map(({ text }) => text.type), others]).toEqual([
      "A job was refused",
      ["plain_text", "plain_text"],
      [],
    ]);
    expect(message.blocks[1].text.text).toContain("fix/@all-&lt;!channel&gt;");
  });

  test("Teams gets a card of plain text, and Discord a message that can mention nobody", async () => {
    const [teams, discord] = [await serve(() => [202]), await serve(() => [204])];
    host.use({ allow: [APP], chat: [{ teams: teams.address }, { discord: discord.address }] });
    const result = await host.run({ ref: ref + "x".repeat(3000), repository: "acme/other" });
    expect(result.log).not.toContain("chat was not told");
    const [{ contentType, content }] = JSON.parse(teams.requests[0].body).attachments;
    const [title, ...lines] = content.body;
    expect([contentType, title.text]).toEqual([
      "application/vnd.microsoft.card.adaptive",
      "A job was refused",
    ]);
    expect(lines[0]).toMatchObject({
      type: "RichTextBlock",
      inlines: [{ type: "TextRun", text: expect.stringContaining(ref) }],
    });
    const message = JSON.parse(discord.requests[0].body);
    expect(message.allowed_mentions).toEqual({ parse: [] });
    expect([message.content.split("```").length, message.content.length <= 2000]).toEqual([3, true]);
  });

  test.each([
    ["slack", [404, "channel_not_found"], "404: channel_not_found"],
    [
      "discord",
      [401, { message: "Invalid Webhook Token Zq8Lw3Xv", code: 50027 }],
      "401: Invalid Webhook Token ***",
    ],
    ["teams", [401, { error: { code: "x", message: "bad sig Kf4Rt1Yb" } }], "401: bad sig ***"],
  ])("the error of %s is quoted, without any piece of its URL", async (service, answer, said) => {
    const site = await serve(() => answer);
    host.use({
      allow: [APP],
      chat: { [service]: `${site.address}/api/1/Zq8Lw3Xv?sig=Kf4Rt1Yb`, on: "admission" },
    });
    expect((await host.run()).raw).toContain(`answered ${said}.`);
  });

  test.each([
    ["hangs", () => {}],
    ["fails", () => [500, "secret-path"]],
  ])("chat that %s changes no verdict, and its URL is not printed", async (_, handle) => {
    const down = await serve(handle);
    host.use({ allow: [APP], chat: { slack: `${down.address}/secret-path`, on: ["refusal", "admission"] } });
    const result = await host.run();
    expectAdmitted(result);
    expect(result.log).toContain("chat was not told");
    expect(result.log).not.toContain("secret-path");
    expectStopped(await host.run({ repository: "acme/other" }), "no rule allows it");
  });
});

test.each([
  ["cancelled", "does not wait"],
  ["killed", "did not take the approval"],
])("approve does not say approved of a job that was %s", async (fate, answer) => {
  const own = await vault.host({ pool: fate, allow: [{ ...APP, require: { approval: true } }] });
  const job = own.start({ hook: `${HOOK}/dist/job-started.js` });
  const [, code] = await job.logged(/jobguard approve (\S+)/);
  if (fate === "killed") process.kill(job.result.hookPid, "SIGKILL");
  else await job.cancel();
  await job.done;
  const result = await own.cli(["approve", code], { env: { VAULT_TOKEN: "root" } });
  expect(result).toMatchObject({ status: 1, stdout: expect.stringContaining(answer) });
});

test("a person with approve-own and Vault's default name is told why no job waits", async () => {
  await vault.write("sys/auth/people", { type: "userpass" });
  await vault.write("auth/people/users/ada", {
    password: "a",
    token_policies: "jobguard-unnamed-approve-own",
  });
  const { auth } = await vault.write("auth/people/login/ada", { password: "a" });
  const own = await vault.host({ pool: "unnamed", allow: [APP] });
  const { stdout } = await own.cli(["approve"], { env: { VAULT_TOKEN: auth.client_token } });
  expect(stdout).toMatch(new RegExp(`login "entity_.*\\n.*identity/entity/id/${auth.entity_id} name=LOGIN`));
});
