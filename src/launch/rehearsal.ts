import { generateKeyPairSync } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { jobStarted } from "../github/started";

const POLICY = `# A typical policy.
version: 1
pool: rehearsal
audit: { file: audit.jsonl }
vault: { grants: rules }
deny:
  - { name: old, repository: "a/old-*" }
allow:
  - name: 'all'
    repository: [a/*, "!a/c"]
    workflow: "{x,y}.yml"
    ref: refs/heads/**
    secrets:
      VALUE: kv/\${repository}#value
`;

// One answer that serves as the login's, the mounts', the mount's and the secret's.
const ANSWER = {
  auth: { client_token: "t" },
  data: {
    auth: {},
    secret: {},
    path: "kv/",
    type: "kv",
    options: { version: "2" },
    data: { value: "not a secret" },
  },
};

/** Takes a made-up job through the pipeline, on loopback, so that V8 compiles what a real job will call. */
export async function rehearse(): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), "jobguard-rehearsal-"));
  const server = createServer((_, response) => response.end(JSON.stringify(ANSWER)));
  try {
    await new Promise<void>((resolve, reject) => server.on("error", reject).listen(0, "127.0.0.1", resolve));
    const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    writeFileSync(join(folder, "runner.key"), privateKey.export({ type: "pkcs8", format: "pem" }));
    writeFileSync(join(folder, "policy.yaml"), POLICY);
    const env = {
      JOBGUARD_POLICY: join(folder, "policy.yaml"),
      VAULT_ADDR: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
      GITHUB_ENV: join(folder, "env"),
      GITHUB_PATH: join(folder, "path"),
      GITHUB_REPOSITORY: "a/b",
      GITHUB_EVENT_NAME: "push",
      GITHUB_REF: "refs/heads/main",
      GITHUB_WORKFLOW_REF: "a/b/.github/workflows/x.yml@refs/heads/main",
    };
    if ((await jobStarted(env, folder, () => undefined)) !== "run")
      throw new Error("the rehearsal's job was refused");
  } finally {
    server.close();
    rmSync(folder, { recursive: true });
  }
}
