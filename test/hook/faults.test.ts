import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import {
  APP,
  expectAdmitted,
  expectStopped,
  forward,
  HOOK,
  Host,
  relay,
  startVault,
  until,
} from "../support";

const SECRET = "the-secret-value-0123456789";
const secrets = {
  FIRST: "secret/repos/acme/app/a#key",
  FILE: { vault: "secret/repos/acme/app/a#key", as: "file" },
  SECOND: "secret/repos/acme/app/b#key",
};

let vault, key;
beforeAll(async () => {
  vault = await startVault();
  const first = await vault.host({ allow: [APP], include: { vault: "secret/fleet" } });
  key = join(first.folder, "runner.key");
  await vault.put("secret/fleet", { policy: "version: 1" });
  for (const name of ["a", "b"]) await vault.put(`secret/repos/acme/app/${name}`, { key: SECRET });
});

/** Each stage that talks to a server: the request that belongs to it, and what makes the hook reach it. */
const STAGES = {
  "reading an include": [/data\/fleet/, { include: { vault: "secret/fleet" } }],
  "asking GitHub for a token": [/\/token\?/, {}, { method: "oidc" }],
  "logging in": [/\/login/],
  "writing the approval code": [/POST.*approvals/, {}, {}, { require: { approval: true } }],
  "waiting for approval": [
    /GET.*approvals/,
    { approval: { timeout: "3s" } },
    {},
    { require: { approval: true } },
  ],
  "finding the mount": [/ui\/mounts/],
  "reading a secret": [/app\/b$/],
  "extending the token": [/renew-self/, {}, {}, { export_token: true }],
};

const guardOf = (hookPid) =>
  Number(execFileSync("pgrep", ["-P", String(hookPid)], { encoding: "utf8" }).split("\n")[0]);

/** Each gets the real answer, which may hold a token or a secret. */
const FAULTS = {
  hangs: () => {},
  resets: ({ response }) => response.socket.resetAndDestroy(),
  "cuts its answer short": ({ response, real }) =>
    response.writeHead(200, { "content-length": real.length + 50 }).write(real, () => response.destroy()),
  "answers with half its JSON": ({ response, real }) => response.end(real.slice(0, -3)),
  "answers with HTML": ({ response, real }) => response.end(`<html>\n::error::${real}</html>`),
  "answers 502 with HTML": ({ response, real }) => response.writeHead(502).end(`<html>${real}</html>`),
  "answers with too much": ({ response, real }) => response.end(real.padEnd(17 * 1024 * 1024)),
  "is slow, and the hook gets SIGINT": ({ job }) => process.kill(job.result.hookPid, "SIGINT"),
  "is slow, and the hook gets SIGTERM": ({ job }) => process.kill(job.result.hookPid, "SIGTERM"),
  "is slow, and Node gets SIGKILL": ({ job }) => process.kill(guardOf(job.result.hookPid), "SIGKILL"),
};

const KILLED = {
  "is slow, and the hook gets SIGKILL": ({ job }) => process.kill(job.result.hookPid, "SIGKILL"),
};

async function runWith(stage, fault, { mode, hook } = {}) {
  const [request, more, auth, rule] = STAGES[stage] ?? stage;
  const host = new Host();
  const confidential = [SECRET];
  let hits = 0;
  const front = await relay(vault.address, async (incoming, response) => {
    const answer = await forward(vault.address, incoming);
    confidential.push(...(`${incoming.body}${answer[1]}`.match(/(?<="(?:jwt|client_token)":")[^"]+/g) ?? []));
    if (!request.test(`${incoming.method} ${incoming.url}`)) return answer;
    await until(() => job.result.hookPid);
    if (hits++ === 0 || !fault.includes("gets"))
      (FAULTS[fault] ?? KILLED[fault])({ response, real: answer[1], job });
    return true;
  });
  const timeout = fault.includes("gets") || stage.includes?.("approval") ? "6s" : "4s";
  host.setPolicy({
    pool: "builders",
    mode,
    timeout,
    vault: { address: front.address, auth: { key, audience: "vault", ...auth } },
    allow: [{ ...APP, secrets, ...rule }],
    ...more,
  });
  const env = auth?.method
    ? { ACTIONS_ID_TOKEN_REQUEST_URL: `${front.address}/token?a=b`, ACTIONS_ID_TOKEN_REQUEST_TOKEN: SECRET }
    : {};
  const job = host.start({ env, hook });
  const result = await job.done;
  expect(hits, result.log).toBeGreaterThan(0);
  const shown = result.raw + JSON.stringify(host.audit());
  expect(confidential.filter((text) => shown.includes(text))).toEqual([]);
  return { result, audit: host.audit() };
}

describe.each(Object.keys(STAGES))("while %s", (stage) => {
  test.for(Object.keys(FAULTS))(
    "the server %s: no step runs and nothing leaks",
    { concurrent: true },
    async (fault, { expect: own }) => {
      const { result, audit } = await runWith(stage, fault);
      own(result.ran).toEqual([]);
      expectStopped(result, /jobguard refused this job/);
      own(result.commands.filter((name) => name !== "warning")).toEqual(["error"]);
      own(audit.map(({ verdict }) => verdict)).toEqual(fault.includes("SIGKILL") ? [] : ["deny"]);
    },
  );
});

describe("while revoking, after the delivery", () => {
  const revoking = [/revoke-self/];

  test.each(["hangs", "resets", "answers with HTML"])(
    "a server that %s costs a warning, and the job has all its secrets",
    async (fault) => {
      const { result } = await runWith(revoking, fault);
      expectAdmitted(result, { FIRST: SECRET, SECOND: SECRET, FILE: expect.any(String) });
      expect(result.log).toContain("the Vault token is left to expire");
    },
  );

  test.each(Object.keys(FAULTS).filter((fault) => fault.includes("gets")))(
    "the server %s: the delivery is taken back",
    async (fault) => {
      expectStopped((await runWith(revoking, fault)).result, /jobguard refused this job/);
    },
  );
});

test("a guard whose wrapper is killed stops the job itself, and writes its line", async () => {
  const { result, audit } = await runWith([/login/], "is slow, and the hook gets SIGKILL");
  expect([result.ran, result.variables]).toEqual([[], {}]);
  expect(audit).toMatchObject([{ verdict: "deny", code: "signal" }]);
});

test.each(["job-started.sh", "dist/job-started.js"])(
  "a signal to %s after the delivery revokes the job's token, and corrects the audit log",
  async (entry) => {
    const front = await relay(
      vault.address,
      ({ url }) =>
        (url === "/chat" && Boolean((front.signalled ??= process.kill(job.result.hookPid, "SIGUSR2")))) ||
        undefined,
    );
    const chat = { webhook: `${front.address}/chat`, on: "admission" };
    const host = new Host({
      pool: "builders",
      vault: { address: front.address, auth: { key, audience: "vault" } },
      chat,
      allow: [{ ...APP, export_token: true }],
    });
    const job = host.start({ hook: join(HOOK, entry) });
    expectStopped(await job.done, "the guard received SIG");
    expect(host.audit()).toMatchObject(
      ["allow", "deny"].map((verdict) => ({ verdict, policy: expect.stringMatching(/^v1:/) })),
    );
    expect(front.requests.at(-1).url).toContain("revoke-self");
  },
);

test.each(["SIGINT", "SIGTERM"])("%s stops the job when the runner starts Node directly", async (signal) => {
  const { result } = await runWith("logging in", `is slow, and the hook gets ${signal}`, {
    hook: join(HOOK, "dist/job-started.js"),
  });
  expectStopped(result, `the guard received ${signal}`);
});

describe("a full disk", () => {
  const policy = (more) => ({
    pool: "builders",
    vault: { address: vault.address, auth: { key, audience: "vault" } },
    allow: [{ ...APP, secrets }],
    ...more,
  });
  /** No file of the hook's may grow past this many KiB, so a write stops part-way, as on a full disk. */
  const capped = (host, size) =>
    host.write("capped.sh", `trap '' XFSZ; ulimit -f ${size}; exec bash -e ${HOOK}/job-started.sh`);

  test("under the audit log", async () => {
    const host = new Host(policy());
    host.write("audit.jsonl", "\n".repeat(1000));
    expectStopped(
      await host.run({ hook: capped(host, 1) }),
      /cannot write the audit log .*: the disk is full/,
    );
  });

  test("under a secret's file", async () => {
    const host = new Host(policy({ audit: undefined }));
    expectStopped(await host.run({ hook: capped(host, 0) }), /cannot write FILE under RUNNER_TEMP/);
  });

  test("half-way through GITHUB_ENV, after which the audit log is put right", async () => {
    // One long value fills GITHUB_ENV, and leaves room for both audit lines.
    await vault.put("secret/repos/acme/app/long", { key: SECRET.repeat(400) });
    const many = { FIRST: secrets.FIRST, LONG: "secret/repos/acme/app/long#key" };
    const host = new Host(policy({ allow: [{ ...APP, secrets: many }] }));
    const result = await host.run({ hook: capped(host, 4) });
    expectStopped(result, /cannot write GITHUB_ENV: the disk is full/);
    expect(result.raw).not.toContain(SECRET);
    expect(host.audit().at(-1)).toMatchObject({ verdict: "deny", code: "delivery" });
    const folder = join(result.temp, "..");
    expect(
      readFileSync(
        join(
          folder,
          readdirSync(folder).find((name) => name.startsWith("ENV")),
        ),
        "utf8",
      ),
    ).toBe("");
  });
});

describe("in audit mode the job runs, with a warning and no secrets", () => {
  test.each([
    "hangs",
    "answers with HTML",
    "is slow, and the hook gets SIGTERM",
    "is slow, and Node gets SIGKILL",
  ])("when the server %s", async (fault) => {
    const { result } = await runWith("reading a secret", fault, { mode: "audit" });
    expectAdmitted(result, {});
    expect(result.log).toContain("jobguard would refuse this job");
  });

  test.each([
    ["no rule allows it", {}],
    ["a rule is invalid", { allow: [{ ref: "main" }] }],
    ["an include is missing", { include: "absent.yaml" }],
    ["the audit log cannot be written", { allow: [APP], audit: { file: "/nonexistent/audit" } }],
    ["it would need approval", { allow: [{ ...APP, secrets, require: { approval: true } }] }],
  ])("when %s", async (_, policy) => {
    const result = await new Host({ mode: "audit", ...policy }).run();
    expectAdmitted(result, {});
    expect(result.commands).toEqual(["warning"]);
  });

  test("but not when the mode itself cannot be read", async () => {
    expectStopped(await new Host("version: 1\nmode: audit\nallow: [\n").run(), "the policy has 1 error");
    expectStopped(await new Host("version: 1\nmode: Audit\n").run(), "mode is not valid");
  });
});

test("runners that share an audit log do not interleave their lines", async () => {
  const host = new Host({ allow: [APP] });
  const refs = Array.from(
    { length: 12 },
    (_, index) => `refs/heads/${String(index % 10).repeat(20_000)}${index}`,
  );
  await Promise.all(refs.map((ref) => host.run({ ref, steps: [] })));
  expect(
    host
      .audit()
      .map(({ job }) => job.ref)
      .sort(),
  ).toEqual(refs.sort());
});

test.each([
  ["ref", "GITHUB_REF", "dev", "refs/heads/dev"],
  ["ref", "GITHUB_REF", "refs/dev", "refs/heads/dev"],
  ["ref_protected", "GITHUB_REF_PROTECTED", "no", "false"],
  ["actor_id", "GITHUB_ACTOR_ID", "501 ", "501"],
  ["actor", "GITHUB_ACTOR", "octocat ", "octocat"],
])(
  "a malformed %s is unknown, and does not slip past a deny rule (%s=%s)",
  async (field, variable, value, denied) => {
    const host = new Host({ deny: [{ [field]: denied }], allow: [APP] });
    expectStopped(
      await host.run({ env: { [variable]: value } }),
      /cannot be ruled out[^]*which is malformed/,
    );
  },
);
