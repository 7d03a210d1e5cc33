import type { Command } from "commander";
import { asFault } from "../base/fault";
import type { Env } from "../base/files";
import * as stages from "../gitlab/stages";
import { noteFault, POLICY_FLAG, type Register } from "./context";

export const gitlab: Register = (program, context) => {
  const parent = program.command("gitlab").description("the stages of a GitLab runner's custom executor");
  const stage = (
    name: string,
    description: string,
    work: (env: Env, words: string[]) => Promise<stages.Outcome>,
  ): Command =>
    parent
      .command(name)
      .description(description)
      .option(...POLICY_FLAG)
      .action(async function (this: Command) {
        const env = {
          ...context.env,
          JOBGUARD_POLICY: this.opts<{ policy?: string }>().policy ?? context.env.JOBGUARD_POLICY,
        };
        // Any other status makes the runner try twice more, and so decide, report and ask three times.
        context.status = Number(context.env.BUILD_FAILURE_EXIT_CODE) || 1;
        try {
          const outcome = await work(env, this.args);
          if (outcome === "done") context.status = 0;
          if (outcome === "interrupted") context.status = Number(context.env.SYSTEM_FAILURE_EXIT_CODE) || 2;
        } catch (error) {
          noteFault(asFault(error));
        }
      });
  stage("config", "tell the runner the job's folders", stages.config);
  stage("prepare", "admit or refuse the job, and make its place to run", stages.prepare);
  stage("run <script> <stage>", "run one stage of an admitted job", (env, [script = "", name = ""]) =>
    stages.run(env, script, name),
  );
  stage("cleanup", "revoke the job's token, and remove what it left", stages.cleanup);
};
