// Runs two jobs through the built hook, under the stand-in Worker, with a real OpenBao.
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { startVault, stopVaults } from "../test/support/bao.mjs";
import { Host, removeScratch } from "../test/support/host.mjs";
import { root } from "./tools.mjs";

const steps = [
  {
    name: "publish",
    run: 'echo "token: ${NPM_TOKEN:-none}"; echo "in base64: $(echo "npm:$NPM_TOKEN" | base64)"',
  },
  { name: "always()", run: "echo 'the always() step runs'", always: true },
];

async function show(host, title, job) {
  const { log, ran } = await host.run({ steps, ...job });
  console.log(`\n== ${title}\n${log}-> steps that ran: ${ran.join(", ") || "none"}`);
  return ran.length;
}

try {
  const host = new Host(readFileSync(join(root, "policies/one-repository.yaml")));
  const vault = await startVault().catch((error) => {
    console.log(
      `There is no Vault to be had, so this shows the policy without secrets: ${error.message.split("\n")[0]}`,
    );
  });
  const env = { VAULT_ADDR: vault?.address };
  if (vault) {
    console.log(`OpenBao runs at ${vault.address}, and the policy is policies/one-repository.yaml.`);
    for (const words of [["keygen"], ["vault", "setup"]]) {
      const { status, text } = await host.cli(words, { env: { ...env, VAULT_TOKEN: vault.token } });
      if (status !== 0) throw new Error(text);
      console.log(`$ jobguard ${words.join(" ")}`);
    }
    await vault.put("secret/repos/acme/app/npm", { token: `npm_${randomBytes(18).toString("hex")}` });
  }
  const workflow = vault ? "publish.yml" : "build.yml";
  const admitted = await show(host, `${workflow} on main`, { env, workflow });
  const refused = await show(host, "publish.yml on a branch", {
    env,
    workflow: "publish.yml",
    ref: "refs/heads/dev",
  });
  process.exitCode = admitted === steps.length && refused === 0 ? 0 : 1;
} finally {
  await stopVaults();
  removeScratch();
}
