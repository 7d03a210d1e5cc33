// These need no container, but root or a program that is installed with the containers' own.
import { spawn } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { root } from "../../scripts/tools.mjs";
import { APP, certificate, exec, expectAdmitted, freePort, startVault, until } from "../support";

test("a distant server is reached from a host that has no route to its other address", async () => {
  const script = join(root, "test/support/far-vault.mjs");
  const { stdout, stderr } = await exec("unshare", ["--net", "--mount", process.execPath, script]);
  expect(JSON.parse(stdout || "{}").variables, stdout + stderr).toEqual({ KEY: "a-secret-value" });
});

describe("nginx with keepalive_requests 100", () => {
  const names = Array.from({ length: 500 }, (_, index) => `S${index}`);
  const values = Object.fromEntries(names.map((name) => [name, `value of ${name}`]));
  const allow = [
    { ...APP, secrets: Object.fromEntries(names.map((name) => [name, `secret/repos/acme/app/${name}#key`])) },
  ];
  const { certFile, keyFile } = certificate();
  const ports = {};
  let host, nginx;

  beforeAll(async () => {
    const vault = await startVault();
    host = await vault.host({ allow });
    for (const name of names) await vault.put(`secret/repos/acme/app/${name}`, { key: values[name] });
    for (const protocol of ["HTTP/2.0", "HTTP/1.1"]) ports[protocol] = await freePort();
    const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
      (kind) => `${kind}_temp_path ${kind};`,
    );
    const config = host.write(
      "nginx.conf",
      `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
       http {
         ${temporary.join(" ")}
         log_format short '$server_protocol $connection $status $uri';
         server {
           listen 127.0.0.1:${ports["HTTP/2.0"]} ssl http2;
           listen 127.0.0.1:${ports["HTTP/1.1"]} ssl;
           ssl_certificate ${certFile};
           ssl_certificate_key ${keyFile};
           keepalive_requests 100;
           access_log access.log short;
           location / { proxy_pass ${vault.address}; }
         }
       }`,
    );
    nginx = spawn("nginx", ["-p", host.folder, "-c", config], { stdio: "inherit" });
    await until(() => existsSync(join(host.folder, "nginx.pid")));
  });
  afterAll(() => nginx?.kill());

  test.each(["HTTP/2.0", "HTTP/1.1"])(
    "serves 500 secrets over %s with no retry, and each once",
    async (protocol) => {
      host.use({
        allow,
        timeout: "2m",
        vault: { address: `https://127.0.0.1:${ports[protocol]}`, ca_cert: certFile },
      });
      expectAdmitted(await host.run({ env: { VAULT_MAX_RETRIES: "0", VAULT_CLIENT_TIMEOUT: "60" } }), values);
      const reads = readFileSync(join(host.folder, "access.log"), "utf8")
        .split("\n")
        .filter((line) => line.startsWith(protocol) && line.includes("/data/"));
      expect(reads).toHaveLength(500);
      expect(new Set(reads.map((line) => line.split(" ")[1])).size).toBeGreaterThanOrEqual(5);
    },
  );
});
