// How the benchmark times a process, and prints a row.
import { renameSync } from "node:fs";
import { join } from "node:path";
import { exec, githubVariables, Host } from "../../test/support/host.mjs";
import { REPORT_MEMORY } from "./baselines.mjs";

export const rounds = Number(process.env.ROUNDS ?? 41);
export const node = process.execPath;
export const work = new Host();
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
export const missed = [];

export function row(name, value, unit, target, detail = "") {
  const met = target === undefined || (unit === "MB/s" ? value >= target : value <= target);
  if (!met) missed.push(name);
  const shown = `${Number.isInteger(value) ? value : value.toFixed(unit === "x" ? 2 : 1)} ${unit}`;
  console.log(
    `${name.padEnd(54)} ${shown.padStart(11)}  ${(target === undefined ? "" : `${met ? "meets" : "MISSES"} ${target}`).padEnd(11)} ${detail}`,
  );
}

export async function once({ words, env, says }) {
  const files = { GITHUB_ENV: work.write("env", ""), GITHUB_PATH: work.write("path", "") };
  const start = performance.now();
  const { status, text } = await exec(words[0], words.slice(1), {
    env: { ...githubVariables(), ...files, RUNNER_TEMP: work.folder, ...env },
  });
  if (says ? !text.includes(says) : status !== 0) throw new Error(`${words.join(" ")} failed: ${text}`);
  return { time: performance.now() - start, text };
}

/** The median time of each, from runs that take turns. */
export async function interleaved(commands, count = rounds) {
  const times = commands.map(() => []);
  for (let round = -2; round < count; round++) {
    for (const [index, command] of commands.entries()) times[index][round] = (await once(command)).time;
  }
  return times.map(median);
}

export async function peak(command) {
  const preload = work.write("memory.cjs", REPORT_MEMORY);
  // The shell wrapper lets NODE_OPTIONS load nothing, so it finds a `node` that does.
  work.write("measured/node", `#!/bin/sh\nexec ${node} --require ${preload} "$@"`, { mode: 0o755 });
  const env = { NODE_OPTIONS: `--require ${preload}`, PATH: `${work.folder}/measured:${process.env.PATH}` };
  // It looks on PATH only if the runner that this process plays has no Node of its own.
  const externals = join(process.argv0, "../../externals");
  renameSync(externals, `${externals}.away`);
  const { text } = await once({ ...command, env: { ...command.env, ...env } }).finally(() =>
    renameSync(`${externals}.away`, externals),
  );
  return (Number(/peak (\d+)/.exec(text)[1]) * 1024) / 1e6;
}

export const ratio = (name, time, base, target) =>
  row(name, time / base, "x", target, `${time.toFixed(0)} ms against ${base.toFixed(0)} ms`);
