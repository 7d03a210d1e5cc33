// The gap between two jobs of a single-use runner, under real systemd in a container.
import { Machine, stopMachines, unitOf } from "../../test/support/machine.mjs";
import { prepareContainers } from "../containers.mjs";
import { median, row } from "./timing.mjs";

const ROUNDS = 11;
const FILES = 100_000;

export async function singleUseGap() {
  if (process.getuid() !== 0)
    return console.log("The gap between single-use jobs: not measured, since it needs root.");
  prepareContainers();
  try {
    const machine = await new Machine().boot();
    await machine.addRunner("one");
    await machine.sh("jobguard install --runner-dir /srv/one");
    const polledAfter = async (time) => {
      await machine.listening("one");
      return machine.github.polls.at(-1).at - time;
    };

    // The Listener's own start is from its first instruction to its poll, as it measures it.
    const starts = [];
    for (let round = 0; round < ROUNDS; round++) {
      await machine.sh(`systemctl reset-failed; systemctl restart ${unitOf("one")}`);
      await machine.listening("one");
      starts.push(machine.github.polls.at(-1).uptime);
    }
    await machine.sh(
      "cd /srv/one; ./svc.sh stop; jobguard keygen; jobguard install --runner-dir . --single-use; ./svc.sh start",
    );
    for (const [name, script, rounds] of [
      ["an empty workspace", "true", ROUNDS],
      [`${FILES} files`, `seq ${FILES} | xargs touch`, 5],
    ]) {
      const gaps = [];
      for (let round = 0; round < rounds; round++)
        gaps.push(await polledAfter((await machine.job("one", script)).endedAt));
      row(
        `single-use gap beyond the runner's start, ${name}`,
        Math.round(median(gaps) - median(starts)),
        "ms",
        1000,
      );
    }
  } finally {
    await stopMachines();
  }
}
