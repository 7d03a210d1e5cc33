import { Fault } from "../base/fault";
import type { Register } from "./context";
import {
  openTarget,
  readValue,
  sourceFlags,
  targetFlags,
  writeMasks,
  type Source,
  type Target,
} from "./step-io";

export const mask: Register = (program, { env }) => {
  targetFlags(
    sourceFlags(program.command("mask").description("mask a value in every form that the hook does")),
  ).action((options: Source & Target) => {
    if (env.GITLAB_CI && !env.GITHUB_ACTIONS)
      throw new Fault("usage", "GitLab cannot add a mask while a job runs");
    const value = readValue(options, env);
    if (options.env ?? options.output) openTarget(options, env)(value, value);
    else writeMasks(value, 1);
  });
};
