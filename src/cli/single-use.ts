import { noteEnd, waitForTurn } from "../single-use/back-off";
import { jobUser } from "../single-use/credentials";
import { finishJob, tookJob } from "../single-use/finish";
import { readSetup } from "../single-use/setup";
import { startFresh } from "../single-use/start";
import { note, type Register } from "./context";

/** What the unit of a single-use runner calls, as root, around each job. It is not for people, and so not in the help. */
export const singleUse: Register = (program, { env }) => {
  const parent = program.command("single-use", { hidden: true });
  parent.command("start <setup>").action(async (path: string) => {
    // This is how systemd stops the unit, which should not then count as failed.
    process.on("SIGINT", () => process.exit(0));
    const setup = readSetup(path);
    await waitForTurn(setup, note);
    const user = jobUser(setup);
    await finishJob(setup, user, env, note);
    await startFresh(setup, user);
  });
  parent.command("sign <setup> <socket>").action(async (path: string, socketUnit: string) => {
    await (await import("../single-use/signer")).signForHook(readSetup(path), socketUnit, env, note);
  });
  parent.command("stop <setup>").action(async (path: string) => {
    const setup = readSetup(path);
    noteEnd(setup, tookJob(setup));
    await finishJob(setup, jobUser(setup), env, note);
  });
};
