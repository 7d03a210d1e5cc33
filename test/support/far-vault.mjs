// Run as root in a new network and mount namespace. Prints what a job gets from a Vault that is slow to take a connection,
// and whose name also has an IPv6 address that this host has no route to.
import { execFileSync } from "node:child_process";
import { startVault, stopVaults } from "./bao.mjs";
import { removeScratch } from "./host.mjs";
import { certificate } from "./servers.mjs";

const sh = (command) => execFileSync("sh", ["-ec", command], { encoding: "utf8" });
if (sh("ip -o link show up").trim()) throw new Error("This is not a new network namespace.");
sh("ip link set lo up");
try {
  const { certFile, keyFile } = certificate("DNS:far.test");
  const vault = await startVault({ tls_cert_file: certFile, tls_key_file: keyFile });
  await vault.put("secret/repos/acme/app/a", { key: "a-secret-value" });
  const allow = [{ name: "app", repository: "acme/app", secrets: { KEY: "secret/repos/acme/app/a#key" } }];
  const host = await vault.host({ allow });
  const { port } = new URL(vault.secure);
  host.use({ allow, vault: { address: `https://far.test:${port}`, ca_cert: certFile } });
  sh(`mount --bind ${host.write("hosts", "127.0.0.1 far.test\n2001:db8::1 far.test\n")} /etc/hosts`);
  // Without its first packet, a connection takes a second.
  sh(`iptables -A INPUT -p tcp --syn --dport ${port} -m statistic --mode nth --every 2 --packet 0 -j DROP`);
  const { variables, log } = await host.run({ env: { VAULT_MAX_RETRIES: "0" } });
  console.log(JSON.stringify({ variables, log }));
} finally {
  await stopVaults();
  removeScratch();
}
