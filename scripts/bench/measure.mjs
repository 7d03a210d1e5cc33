// The measurements. This process is named Runner.Worker, so the hook finds its Node and its log as on a runner.
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { appendFileSync, openSync, readFileSync, writeFileSync, writeSync } from "node:fs";
import { cpus } from "node:os";
import { join } from "node:path";
import { startVault, stopVaults } from "../../test/support/bao.mjs";
import { Attempt, jobResponse, openFolder } from "../../test/support/gitlab.mjs";
import {
  exec,
  fixture,
  githubVariables,
  Host,
  jobguard,
  removeScratch,
  scratch,
  sleep,
} from "../../test/support/host.mjs";
import { closeServers, forward, serve } from "../../test/support/servers.mjs";
import { workerLog } from "../../test/support/worker-log.mjs";
import { minimalVault, onlyParse, REPORT_MEMORY } from "./baselines.mjs";

const [runner, rounds] = [process.argv[2], Number(process.env.ROUNDS ?? 41)];
const node = process.execPath;
const work = new Host();
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
let missed = 0;

function row(name, value, unit, target, detail = "") {
  const met = target === undefined || (unit === "MB/s" ? value >= target : value <= target);
  if (!met) missed++;
  const shown = `${Number.isInteger(value) ? value : value.toFixed(unit === "x" ? 2 : 1)} ${unit}`;
  console.log(
    `${name.padEnd(54)} ${shown.padStart(11)}  ${(target === undefined ? "" : `${met ? "meets" : "MISSES"} ${target}`).padEnd(11)} ${detail}`,
  );
}

async function once({ words, env, says }) {
  const files = { GITHUB_ENV: work.write("env", ""), GITHUB_PATH: work.write("path", "") };
  const start = performance.now();
  const { status, text } = await exec(words[0], words.slice(1), {
    env: { ...githubVariables(), ...files, RUNNER_TEMP: work.folder, ...env },
  });
  if (says ? !text.includes(says) : status !== 0) throw new Error(`${words.join(" ")} failed: ${text}`);
  return { time: performance.now() - start, text };
}

/** The median time of each, from runs that take turns. */
async function interleaved(commands, count = rounds) {
  const times = commands.map(() => []);
  for (let round = -2; round < count; round++) {
    for (const [index, command] of commands.entries()) times[index][round] = (await once(command)).time;
  }
  return times.map(median);
}

async function peak(command) {
  const NODE_OPTIONS = `--require ${work.write("memory.cjs", REPORT_MEMORY)}`;
  return (
    (Number(/peak (\d+)/.exec((await once({ ...command, env: { ...command.env, NODE_OPTIONS } })).text)[1]) *
      1024) /
    1e6
  );
}

const ratio = (name, time, base, target) =>
  row(name, time / base, "x", target, `${time.toFixed(0)} ms against ${base.toFixed(0)} ms`);

async function install() {
  const prefix = scratch();
  await jobguard(["install", "--runner-dir", scratch(), "--prefix", prefix, "--policy", work.policyFile]);
  return (host, says = "admitted") => ({
    words: ["bash", "-e", join(prefix, "hook/job-started.sh")],
    env: { JOBGUARD_POLICY: host.policyFile },
    says,
    prefix,
  });
}

const rules = (count) =>
  Array.from({ length: count }, (_, index) => ({
    name: `rule ${index}`,
    repository: index === count - 1 ? "acme/app" : `acme/r${index}`,
    workflow: "build.yml",
    ref: ["refs/heads/main", "refs/tags/v*"],
  }));
const secrets = (count) => [
  {
    repository: "acme/app",
    secrets: Object.fromEntries(
      Array.from({ length: count }, (_, n) => [`S${n}`, `secret/repos/acme/app/s${n}#key`]),
    ),
  },
];

async function startUp(hook, cold) {
  const [plain, audited] = [new Host({ allow: rules(20), audit: undefined }), new Host({ allow: rules(20) })];
  const direct = { ...hook(plain), words: [node, join(hook(plain).prefix, "hook/dist/job-started.js")] };
  const [base, withoutShell, time, withAudit, withoutCode] = await interleaved([
    { words: [node, "-e", "0"] },
    direct,
    hook(plain),
    hook(audited),
    cold(plain),
  ]);
  ratio("admit, 20 rules / node -e 0", time, base, 1.6);
  ratio("  without the shell wrapper", withoutShell, base);
  ratio("  with an audit log", withAudit, base);
  ratio("  not compiled ahead", withoutCode, base, 2.5);
  const refusals = [];
  for (let round = 0; round < 11; round++) {
    const start = performance.now();
    await audited.run({ repository: "acme/other" });
    refusals.push(performance.now() - start);
  }
  row("a refusal, with the stand-in Worker's start and stop", median(refusals), "ms", 1000);
}

/** Requests in sequence. Answers are held until no request has come for 100 ms, so that a busy host splits no trip in two. */
async function roundTrips(hook, vault, host, count) {
  let [trips, waiting, last] = [0, undefined, 0];
  const front = await serve(async (request) => {
    last = performance.now();
    await (waiting ??= (async () => {
      while (performance.now() < last + 100) await sleep(2);
      [trips, waiting] = [trips + 1, undefined];
    })());
    return forward(vault.address, request);
  });
  host.use({ allow: secrets(count), vault: { address: front.address } });
  const counts = [];
  for (let round = 0; round < 7; round++, trips = 0) counts.push((await once(hook(host)), trips));
  row(
    `round trips in sequence, ${count} secrets`,
    median(counts),
    "trips",
    3,
    `${front.requests.length / 7} requests`,
  );
}

async function withVault(hook, cold) {
  const vault = await startVault();
  const host = await vault.host({ allow: secrets(10), audit: undefined });
  for (let n = 0; n < 100; n++)
    await vault.put(`secret/repos/acme/app/s${n}`, { key: randomBytes(20).toString("hex") });
  const minimal = {
    words: [
      node,
      work.write("minimal.cjs", minimalVault(vault.address, join(host.folder, "runner.key"), 10)),
    ],
  };
  const [base, time, withoutCode] = await interleaved([
    minimal,
    hook(host, "10 secrets"),
    cold(host, "10 secrets"),
  ]);
  ratio("ten secrets / the minimal script", time, base, 1.5);
  ratio("  not compiled ahead", withoutCode, base, 2);
  row("peak memory, ten secrets", await peak(hook(host)), "MB", 80);
  for (const count of [10, 100]) await roundTrips(hook, vault, host, count);

  const pem = generateKeyPairSync("rsa", { modulusLength: 4096 }).privateKey.export({
    type: "pkcs8",
    format: "pem",
  });
  for (const [name, key, target] of [
    ["a 40-character token", `ghp_${randomBytes(18).toString("hex")}`, 8],
    ["a 4096-bit PEM key", pem, 130],
  ]) {
    await vault.put("secret/repos/acme/app/s0", { key });
    host.use({ allow: secrets(1) });
    row(`masks for ${name}`, (await once(hook(host))).text.match(/^::add-mask::/gm).length, "masks", target);
  }
  await filtering(host);
}

/** With the PEM key's masks, through the real `run` stage and a pipe. */
async function filtering(host) {
  if (process.getuid() !== 0)
    return console.log("GitLab's output filter: not measured, since it needs root.");
  const folder = openFolder();
  host.use({
    allow: secrets(1),
    gitlab: {
      executor: "shell",
      user: "nobody",
      builds_dir: join(folder, "builds"),
      cache_dir: join(folder, "cache"),
    },
  });
  const text = readFileSync(new URL("../../package-lock.json", import.meta.url), "utf8")
    .repeat(3000)
    .slice(0, 200e6);
  writeFileSync(join(folder, "output"), text);
  const attempt = new Attempt(host, jobResponse());
  await attempt.stage("prepare");
  const words = [
    node,
    new URL("../../hook/dist/jobguard.js", import.meta.url).pathname,
    "gitlab",
    "run",
    work.write("script", `cat ${folder}/output`),
    "build_script",
  ];
  const [time] = await interleaved(
    [
      {
        words: ["bash", "--norc", "-c", '"$@" | wc -c', "-", ...words],
        env: attempt.env,
        says: String(Buffer.byteLength(text)),
      },
    ],
    5,
  );
  await attempt.stage("cleanup");
  row("GitLab's output filter, masks of that key", text.length / 1000 / time, "MB/s", 100);
}

async function largePolicies(hook) {
  for (const count of [1000, 10_000]) {
    const host = new Host({ allow: rules(count), audit: undefined });
    const [base, time] = await interleaved(
      [{ words: [node, work.write("parse.cjs", onlyParse(host.policyFile))] }, hook(host)],
      Math.ceil(rounds / 5),
    );
    ratio(`${count} rules / only parsing them`, time, base, 1.25);
    row("  peak memory", await peak(hook(host)), "MB");
  }
}

async function largeLog(prefix) {
  const [host, lines] = [new Host({ allow: rules(20) }), fixture("audit-v1.jsonl").trim().split("\n")];
  for (let block = 0; block < 100; block++) {
    const line = (_, n) =>
      `${lines[n % 3].replaceAll("acme/app", `acme/r${n % 500}`).replaceAll("heads/dev", `pull/${block}${n}/merge`)}\n`;
    appendFileSync(host.auditFile, Array.from({ length: 10_000 }, line).join(""));
  }
  for (const words of [["check", host.policyFile, "--against"], ["suggest"]]) {
    const start = performance.now();
    const memory = await peak({
      words: [node, join(prefix, "hook/dist/jobguard.js"), ...words, host.auditFile],
      says: "1000000",
    });
    row(`${words[0]}, a million audit lines`, (performance.now() - start) / 1000, "s", 15);
    row("  peak memory", memory, "MB", 200);
  }
}

try {
  console.log(
    `Node ${process.versions.node}, ${cpus().length} x ${cpus()[0].model}, medians of ${rounds} interleaved runs`,
  );
  writeSync(openSync(join(runner, "_diag/Worker_1-utc.log"), "a"), workerLog());
  const [hook, cold] = [await install(), await install()];
  await exec("find", [cold(work).prefix, "-name", "*.code", "-delete"]);
  await startUp(hook, cold);
  await withVault(hook, cold);
  await largePolicies(hook);
  await largeLog(hook(work).prefix);
  console.log(`Targets missed: ${missed}`);
} finally {
  closeServers();
  await stopVaults();
  removeScratch();
}
