import type { Command } from "commander";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { enforce, LIMITS } from "../base/limits";
import { decodeText } from "../base/text";
import * as sealing from "../steps/seal";
import { noteFault, type Register } from "./context";
import { openTarget, readValue, sourceFlags, targetFlags, type Source, type Target } from "./step-io";

type Options = Source & Target & { openssl?: boolean };

const keysOf = (env: Env): sealing.Keys => ({
  passphrase: env.JOBGUARD_PASSPHRASE?.replace(/[\r\n]+$/, ""),
  run: env.JOBGUARD_RUN_KEY,
});

const flags = (command: Command): Command =>
  targetFlags(sourceFlags(command)).option(
    "--openssl",
    "use the format of `openssl enc -aes-256-cbc -pbkdf2 -salt -a`",
  );

export const seal: Register = (program, { env }) => {
  flags(
    program.command("seal").description("encrypt a value, to pass it to another job as an output"),
  ).action(async (options: Options) => {
    const send = openTarget(options, env);
    const value = readValue(options, env);
    enforce(LIMITS.fileBytes, value.length, "the value");
    const sealed = options.openssl
      ? sealing.sealForOpenssl(value, keysOf(env))
      : await sealing.seal(value, keysOf(env));
    // The value is masked, and not the sealed text: the runner drops an output that holds a mask.
    send(Buffer.from(`${sealed}\n`), value);
  });
};

export const unseal: Register = (program, context) => {
  const { env } = context;
  flags(program.command("unseal").description("decrypt a sealed value, and mask it")).action(
    async (options: Options) => {
      const send = openTarget(options, env);
      const sealed = decodeText(readValue(options, env)) ?? "";
      try {
        const value = options.openssl
          ? sealing.unsealFromOpenssl(sealed, keysOf(env))
          : await sealing.unseal(sealed, keysOf(env));
        send(value, value);
      } catch (error) {
        if (!(error instanceof Fault) || error.code !== "secret") throw error;
        noteFault(error);
        context.status = 1;
      }
    },
  );
};
