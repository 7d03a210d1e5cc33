// A stand-in for GitHub's Runner.Listener, in a container. It asks the test for jobs, and runs each under the
// stand-in Worker. Like the real one, it takes the parent of its own `bin`, with links resolved, for its folder.
import { mkdirSync, readFileSync, realpathSync, writeFileSync } from "node:fs";
import http from "node:http";
import { dirname, join, resolve } from "node:path";
import { Host } from "./host.mjs";

const runner = dirname(dirname(realpathSync(process.argv[1])));
const read = (name) => readFileSync(join(runner, name), "utf8").replace(/^\ufeff/, "");
process.on("SIGINT", () => process.exit(0));

mkdirSync(join(runner, "_diag"), { recursive: true });
writeFileSync(join(runner, "_diag", `Runner_${process.pid}-utc.log`), "");
const settings = JSON.parse(read(".runner"));
read(".credentials_rsaparams");
const folder = resolve(runner, settings.workFolder);
mkdirSync(join(folder, "_tool"), { recursive: true });

// The runner's folder is already laid out, which is all that Host's constructor would do.
const host = Object.assign(Object.create(Host.prototype), { runner, folder });
const variables = { ...process.env, ...host.dotEnv(), RUNNER_ROOT: runner, RUNNER_NAME: settings.agentName };

const ask = (path, body) =>
  new Promise((done, fail) => {
    const options = { socketPath: "/github/socket", path, method: "POST", agent: false };
    const answered = async (answer) => done(JSON.parse(Buffer.concat(await answer.toArray()).toString()));
    http.request(options, answered).on("error", fail).end(JSON.stringify(body));
  });

do {
  const { id, job } = await ask("/poll", { ...settings, uptime: performance.now() });
  await ask("/result", { id, result: await host.run({ ...job, env: { ...variables, ...job.env } }) });
} while (!process.argv.includes("--once"));
process.exit(0);
