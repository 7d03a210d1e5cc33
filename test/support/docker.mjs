// A stand-in for the `docker` and `podman` commands. It takes only flags that Docker's reference lists for each
// command, records its calls, and runs `exec` as a plain process. It isolates nothing.
import { spawn } from "node:child_process";
import { appendFileSync, existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";

/** For each command, its flags and whether they take a value. */
const REFERENCE = {
  run: {
    "--detach": false,
    "--pull": true,
    "--interactive": false,
    "--name": true,
    "--network": true,
    "--network-alias": true,
    "--volume": true,
    "--entrypoint": true,
    "--env-file": true,
  },
  exec: { "--interactive": false, "--user": true },
  restart: { "-t": true },
  rm: { "--force": false, "--volumes": false },
  "volume rm": { "--force": false },
  "network create": {},
  "network rm": {},
};

const state = process.env.ENGINE_STATE;
const words = process.argv.slice(2);
const command = words.splice(0, /^(volume|network)$/.test(words[0]) ? 2 : 1).join(" ");
const fail = (message) => (console.error(message), process.exit(125));

const flags = {};
while (words[0]?.startsWith("-")) {
  const [flag, inline] = words.shift().split(/=(.*)/s);
  if (flag === "--") break;
  const takesValue = REFERENCE[command]?.[flag] ?? fail(`unknown flag: ${flag}`);
  (flags[flag] ??= []).push(takesValue ? (inline ?? words.shift()) : true);
}
const envFile = flags["--env-file"] && readFileSync(flags["--env-file"][0], "utf8");
appendFileSync(
  join(state, "calls"),
  `${JSON.stringify({ command, flags, words, envFile, env: process.env })}\n`,
);

const container = (name) => join(state, `container-${name}`);
if (command === "run") {
  if (words[0].includes("absent")) fail("Error response from daemon: manifest unknown");
  writeFileSync(container(flags["--name"][0]), "");
}
if (command === "rm") for (const name of words) rmSync(container(name), { force: true });
if (command === "restart")
  process.kill(-Number(readFileSync(container(words[0]), "utf8") || fail("nothing runs")), "SIGKILL");
// What runs as a container's root is only recorded: here it would act on the host.
if (command === "exec" && !flags["--user"]) {
  if (!existsSync(container(words[0]))) fail("No such container");
  const child = spawn(words[1], words.slice(2), {
    env: { PATH: process.env.PATH, HOME: state, CONTAINER: words[0] },
    stdio: "inherit",
    detached: true,
  });
  writeFileSync(container(words[0]), String(child.pid));
  child.on("exit", (code) => process.exit(code ?? 137));
}
