// What a job with secrets costs: its runner, over a distant link, and a Raft cluster.
import { randomBytes } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { rootCertificates } from "node:tls";
import { startCluster, startVault } from "../../test/support/bao.mjs";
import { until } from "../../test/support/host.mjs";
import { certificate, distantLink, relay } from "../../test/support/servers.mjs";
import { minimalVault } from "./baselines.mjs";
import { interleaved, median, node, once, peak, ratio, row, work } from "./timing.mjs";

const ROUND_TRIP = 20;
const AT_ONCE = 32;
const LOAD_SECONDS = 5;
const BUNDLES = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

export const secrets = (count) => [
  {
    name: "app",
    repository: "acme/app",
    secrets: Object.fromEntries(
      Array.from({ length: count }, (_, n) => [`S${n}`, `secret/repos/acme/app/s${n}#key`]),
    ),
  },
];

async function fill(vault, count) {
  for (let n = 0; n < count; n++)
    await vault.put(`secret/repos/acme/app/s${n}`, { key: randomBytes(20).toString("hex") });
}

/** TLS to a Vault that is 20 ms away, with the audit log on. */
export async function distantVault(hook, cold) {
  const { cert, certFile, keyFile } = certificate();
  const vault = await startVault({ tls_cert_file: certFile, tls_key_file: keyFile });
  await fill(vault, 100);
  const link = await distantLink(new URL(vault.secure).port, ROUND_TRIP);
  const address = `https://127.0.0.1:${link.port}`;
  const hostWith = async (
    count,
    grants = "rules",
    more = {},
    pool = grants === "rules" ? `n${count}` : grants,
  ) => {
    const policy = { pool, allow: secrets(count), vault: { grants } };
    const host = await vault.host(policy);
    host.use({ ...policy, vault: { grants, address, ca_cert: certFile, ...more } });
    return host;
  };
  const [one, ten, hundred, tiers] = [
    await hostWith(1),
    await hostWith(10),
    await hostWith(100),
    await hostWith(1, "tiers"),
  ];
  const bySystem = hook(await hostWith(1, "rules", { ca_cert: undefined }, "system"), "1 secret");
  // The system's own store, with Vault's CA added to its bundle as an admin would add a company's.
  const bundle = BUNDLES.find((file) => existsSync(file));
  const roots = bundle ? readFileSync(bundle, "latin1") : rootCertificates.join("\n");
  bySystem.env.SSL_CERT_FILE = work.write("roots.pem", `${roots}\n${cert}`);
  const script = minimalVault({ address, caFile: certFile, keyFile: join(one.folder, "runner.key") });
  const [base, ...times] = await interleaved([
    { words: [node, work.write("minimal.cjs", script)] },
    ...[hook(one, "1 secret"), cold(one, "1 secret"), hook(tiers, "1 secret")],
    ...[hook(ten, "10 secrets"), hook(hundred, "100 secrets"), bySystem],
  ]);
  ratio("one secret / the minimal script", times[0], base, 1.25);
  ratio("  not compiled ahead", times[1], base);
  ratio("  with grants: tiers", times[2], base);
  ratio("one secret with no ca_cert / with it", times[5], times[0], 1.1);
  ratio("10 secrets / one", times[3], times[0], 1.15);
  ratio("100 secrets / one", times[4], times[0], 1.6);
  const before = link.sockets.length;
  await once(hook(hundred, "100 secrets"));
  row("connections for 100 secrets", link.sockets.length - before, "", 2);
  row("peak memory, 10 secrets", await peak(hook(ten)), "MB", 80);
}

const agent = new http.Agent({ keepAlive: true });

function call(address, { method, url, body }, headers = {}) {
  return new Promise((resolve, reject) => {
    const request = http.request(address + url, { method, headers, agent }, async (answer) => {
      const text = Buffer.concat(await answer.toArray()).toString();
      if (answer.statusCode < 300) resolve({ text, index: answer.headers["x-vault-index"] });
      else reject(new Error(`${url}: ${text}`));
    });
    request.on("error", reject).end(body);
  });
}

/** Sends a recorded job's requests again, in the hook's order, with a new token. */
async function replay(address, requests) {
  const hasToken = ({ headers }) => headers["x-vault-token"];
  const opening = requests
    .filter((request) => !hasToken(request))
    .sort((a, b) => b.method.localeCompare(a.method));
  const [login] = await Promise.all(opening.map((request) => call(address, request)));
  const headers = {
    "x-vault-token": JSON.parse(login.text).auth.client_token,
    ...(login.index && { "x-vault-index": login.index, "x-vault-inconsistent": "forward-active-node" }),
  };
  for (const method of ["GET", "POST"]) {
    const step = requests.filter((request) => hasToken(request) && request.method === method);
    await Promise.all(step.map((request) => call(address, request, headers)));
  }
}

/** Starting a hook for each job would measure this host's cores and not the cluster, so one job is replayed. */
export async function raftThroughput() {
  const nodes = await startCluster();
  for (const grants of ["rules", "tiers"]) {
    const policy = { pool: grants, allow: secrets(5), vault: { grants } };
    const [host, recorder] = [await nodes[0].host(policy), await relay(nodes[0].address)];
    await fill(nodes[0], 5);
    host.use({ ...policy, vault: { grants, address: recorder.address } });
    const { variables, log } = await host.run();
    if (!variables.S4) throw new Error(log);
    // A standby takes a moment to serve a new KV mount.
    for (const { address } of nodes)
      await until(() =>
        replay(address, recorder.requests).then(
          () => true,
          () => false,
        ),
      );
    const rates = [];
    for (let round = 0; round < 3; round++) {
      let jobs = 0;
      const start = performance.now();
      const runner = async (_, index) => {
        for (; performance.now() < start + LOAD_SECONDS * 1000; jobs++)
          await replay(nodes[index % 3].address, recorder.requests);
      };
      await Promise.all(Array.from({ length: AT_ONCE }, runner));
      rates.push(Math.round((jobs * 1000) / (performance.now() - start)));
    }
    row(
      `three Raft nodes, five secrets a job, ${grants}`,
      median(rates),
      "jobs/s",
      undefined,
      `${recorder.requests.length} requests a job`,
    );
  }
  await Promise.all(nodes.map((each) => each.kill()));
}
