// An admin's copy of docs/fleet, and what acts on it: GitHub's run of the workflow, and Ansible.
import { copyFileSync, cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { parse, stringify } from "yaml";
import { PODMAN_ENV } from "../../scripts/containers.mjs";
import { bao, release, root } from "../../scripts/tools.mjs";
import { exec, scratch, until } from "./host.mjs";
import { archive } from "./machine.mjs";

const EXAMPLE_ADDRESS = "https://vault.example.com:8200";
export const WORKFLOW = ".github/workflows/jobguard.yml";

/** The blocks of shell commands under a heading of docs/fleet.md. */
export function commandsUnder(heading) {
  const page = readFileSync(join(root, "docs/fleet.md"), "utf8");
  const [section] = page.split(`# ${heading}\n`)[1].split(/^##+ /m);
  return [...section.matchAll(/^```sh\n(.*?)^```/gms)].map(([, block]) => block);
}

/** The archive of 0.2.0, without its manual. */
export async function earlierArchive() {
  const [folder, built] = [scratch(), join(release("0.2.0"), "..")];
  const script = `mkdir jobguard-0.2.0; cp -R "$0/hook" jobguard-0.2.0; cp "$0/scripts/jobguard.sh" jobguard-0.2.0/jobguard
    tar -czf jobguard-0.2.0.tar.gz --exclude='*.code' jobguard-0.2.0`;
  await exec("bash", ["-ec", script, built], { cwd: folder });
  return join(folder, "jobguard-0.2.0.tar.gz");
}

/** Takes the place of ssh. Ansible ends its words with the host and the command. */
const SSH = `#!/bin/bash
exec podman exec --interactive --user=admin --workdir=/home/admin "\${@: -2:1}" sh -c "\${@: -1}"
`;

const RELAY = `net.createServer((near) => stream.pipeline(near, net.connect("/github/vault"), near, () => {}))
  .listen(process.argv[1], "127.0.0.1")`;

export class Fleet {
  folder = scratch();
  bin = scratch();

  constructor(vault, issuer, pool = "builders") {
    Object.assign(this, { vault, issuer, pool });
    cpSync(join(root, "docs/fleet"), this.folder, { recursive: true });
    copyFileSync(archive(), join(this.folder, "jobguard.tar.gz"));
    for (const name of ["policy.yaml", WORKFLOW])
      this.edit(name, (text) => text.replaceAll(EXAMPLE_ADDRESS, vault.address).replaceAll("builders", pool));
    symlinkSync(bao(), join(this.bin, "vault"));
    symlinkSync(join(root, "hook/dist/jobguard.js"), join(this.bin, "jobguard"));
    writeFileSync(join(this.bin, "ssh"), SSH, { mode: 0o755 });
  }

  read = (name) => readFileSync(join(this.folder, name), "utf8");
  edit = (name, change) => writeFileSync(join(this.folder, name), change(this.read(name)));

  editPolicy(change) {
    const policy = parse(this.read("policy.yaml"));
    change(policy);
    writeFileSync(join(this.folder, "policy.yaml"), stringify(policy));
  }

  /** Runs a script in the folder, as an admin who is logged in to Vault. */
  try(script, more) {
    const env = {
      ...{ VAULT_ADDR: this.vault.address, VAULT_TOKEN: this.vault.token },
      ...{ PATH: `${this.bin}:${process.env.PATH}`, HOME: "/root", ...more },
    };
    return exec("bash", ["-o", "pipefail", "-ec", script], { cwd: this.folder, env });
  }

  async sh(script) {
    const { status, text, stdout } = await this.try(script);
    if (status !== 0) throw new Error(`${script}\nended with ${status}:\n${text}`);
    return stdout.trim();
  }

  /** The issuer of a test has a CA of its own, which is the one setting that the script lacks. */
  bootstrap() {
    const { address, caFile } = this.issuer;
    return this.sh(`vault auth list | grep github-actions/ || { vault auth enable -path=github-actions jwt
        vault write auth/github-actions/config oidc_discovery_url=${address} oidc_discovery_ca_pem=@${caFile}; }
      bash bootstrap.sh ${this.pool} acme/runners 4004 ${address}`);
  }

  /** Runs the `run:` steps of a job as GitHub's runner would, with an OIDC token if the job has that permission. */
  async job(name, claims = {}) {
    const { steps, env, permissions } = parse(this.read(WORKFLOW)).jobs[name];
    const run = {
      ...{ repository: "acme/runners", repository_id: "4004", event_name: "push" },
      ...{ workflow_ref: `acme/runners/${WORKFLOW}@refs/heads/main`, ...claims },
    };
    const variables = {
      ...{ GITHUB_ACTIONS: "true", GITHUB_EVENT_NAME: run.event_name, RUNNER_TEMP: scratch(), ...env },
      ...(permissions?.["id-token"] === "write" && this.issuer.variables(run)),
    };
    let result;
    for (const step of steps.filter((each) => each.run)) {
      const words = ["--noprofile", "--norc", "-eo", "pipefail", "-c", step.run];
      result = await exec("bash", words, { cwd: this.folder, env: variables });
      if (result.status !== 0) break;
    }
    return result;
  }

  async merge(claims) {
    const { status, text } = await this.job("vault", claims);
    if (status !== 0) throw new Error(text);
    return text;
  }

  /** Makes a machine a host of the inventory, which has an admin with sudo, no jobguard, and a way to Vault alone. */
  async add(name, machine, variables) {
    const { port } = new URL(this.vault.address);
    const relay = net.createServer((near) => {
      const far = net.connect(Number(port), "127.0.0.1");
      near.pipe(far).pipe(near);
      for (const socket of [near, far]) socket.on("error", () => [near, far].map((each) => each.destroy()));
    });
    relay.listen(join(machine.shared, "vault")).unref();
    await machine.sh(`rm -rf /usr/local/bin/jobguard /usr/local/lib/jobguard
      useradd --create-home admin; echo 'admin ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/admin
      systemd-run --quiet node -e '${RELAY}' ${port}`);
    await until(async () => (await machine.try(`: </dev/tcp/127.0.0.1/${port}`)).status === 0);
    mkdirSync(join(this.folder, "host_vars"), { recursive: true });
    writeFileSync(
      join(this.folder, `host_vars/${name}.yaml`),
      stringify({ ansible_host: machine.name, ansible_python_interpreter: "/usr/bin/python3", ...variables }),
    );
  }

  /** Gives the result, and for each host how many tasks changed something. */
  async play(flags = "") {
    const result = await this.try(`ansible-playbook -i inventory.yaml playbook.yaml ${flags} 2>&1 | cat`, {
      ...{ ...PODMAN_ENV, LC_ALL: "C.UTF-8", ANSIBLE_HOME: this.bin, ANSIBLE_NOCOLOR: "1" },
      ...{ ANSIBLE_PIPELINING: "1", ANSIBLE_SSH_TRANSFER_METHOD: "piped", ANSIBLE_SSH_USETTY: "0" },
    });
    const recap = [...result.text.matchAll(/^(\S+) +: ok=\d+ +changed=(\d+)/gm)];
    return { ...result, changed: Object.fromEntries(recap.map(([, host, count]) => [host, Number(count)])) };
  }
}
