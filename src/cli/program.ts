import { Command, CommanderError } from "commander";
import { version } from "../../package.json";
import { asFault, errorCode } from "../fault";
import { writeAll } from "../files";
import { PolicyFault, showProblem } from "../policy/problem";
import { approve } from "./approve";
import { check } from "./check";
import { note, noteFault, type Context } from "./context";
import { doctor } from "./doctor";
import { ensure } from "./ensure";
import { explain } from "./explain";
import { gitlab } from "./gitlab";
import { hash } from "./hash";
import { importCommand } from "./import";
import { install, uninstall } from "./install";
import { keygen } from "./keygen";
import { mask } from "./mask";
import { seal, unseal } from "./seal";
import { singleUse } from "./single-use";
import { suggest } from "./suggest";
import { validateToken } from "./validate-token";
import { vault } from "./vault";

const GROUPS = {
  "Hosts:": [install, uninstall, keygen, vault, doctor, gitlab, singleUse],
  "Policies:": [check, explain, suggest, hash, approve],
  "Steps:": [mask, seal, unseal, ensure],
  "YouShallNotPass:": [validateToken, importCommand],
};

export async function runCommand(words: string[], given: Omit<Context, "status">): Promise<number> {
  const context: Context = { ...given, status: 0 };
  const program = new Command("jobguard")
    .description(
      "A guard for self-hosted CI runners. Exit status: 0 fine, 1 refused or findings, 2 could not run.",
    )
    .version(version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ writeOut: (text) => writeAll(1, text), writeErr: (text) => writeAll(2, text) });
  for (const [heading, commands] of Object.entries(GROUPS)) {
    program.commandsGroup(heading);
    for (const register of commands) register(program, context);
  }
  // YouShallNotPass has one status for every failure, and takes its flags with one dash too.
  const legacy = /^validate(?:-token)?$/.test(words[0] ?? "");
  const failed = legacy ? 1 : 2;
  try {
    await program.parseAsync(
      legacy ? words.map((word) => word.replace(/^-(?=(?:ci|vault|jwt|pre|check)-|timeout)/, "--")) : words,
      { from: "user" },
    );
    return context.status;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : failed;
    if (errorCode(error) === "EPIPE") return failed;
    if (error instanceof PolicyFault) note(...error.problems.map(showProblem), `jobguard: ${error.message}.`);
    else noteFault(asFault(error));
    return failed;
  }
}
