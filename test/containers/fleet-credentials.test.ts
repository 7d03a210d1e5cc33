// How docs/fleet gives hosts their credentials, and ends them. Ansible runs tasks/secret-id.yaml alone, on this machine.
import { existsSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { startVault, stopVaults } from "../support/bao.mjs";
import { commandsUnder, Fleet } from "../support/fleet.mjs";
import { removeScratch } from "../support/host.mjs";
import { startIssuer } from "../support/issuer.mjs";
import { poolOn } from "../support/pools.mjs";
import { closeServers } from "../support/servers.mjs";

const PLAYBOOK = `- hosts: all
  gather_facts: false
  vars:
    ansible_python_interpreter: /usr/bin/python3
    credential_owner: root
    auth: { host: { mount: hosts-builders, key: "{{ playbook_dir }}/{{ inventory_hostname }}.id" } }
  tasks:
    - ansible.builtin.include_tasks: tasks/secret-id.yaml
`;
const ROLE = "auth/hosts-builders/role/host";

let vault, fleet;

beforeAll(async () => {
  vault = await startVault();
  await vault.put("secret/app/npm", { token: "npm-secret-value" });
  fleet = new Fleet(vault, await startIssuer());
  writeFileSync(join(fleet.folder, "ids.yaml"), PLAYBOOK);
  await fleet.bootstrap();
});

afterAll(async () => {
  closeServers();
  await stopVaults();
  removeScratch();
});

const play = (flags = "") =>
  fleet.sh(`export LC_ALL=C.UTF-8 ANSIBLE_PIPELINING=1 ANSIBLE_HOME=${fleet.bin} ANSIBLE_REMOTE_TMP=${fleet.bin}
    ansible-playbook -c local -i build-3, ids.yaml ${flags} 2>&1 | cat`);
const issue = async (host) =>
  (await vault.call("POST", `${ROLE}/secret-id`, { metadata: JSON.stringify({ host }) })).data.secret_id;
async function logsIn(secret_id) {
  const { status } = await vault.call(
    "POST",
    "auth/hosts-builders/login",
    { role_id: "builders", secret_id },
    "",
  );
  return status === 200;
}
const working = (...ids) => Promise.all(ids.map(logsIn));
/** An admin's shell goes on after a command that fails. */
const paste = (heading) => fleet.try(`set +e\n${commandsUnder(heading)[0]}`);

test("a pool that exists is served until its keys are retired", async () => {
  const host = poolOn(vault, "builders", { auth: { audience: undefined } });
  const served = async () => (await host.run({ workflow: "publish.yml" })).ran.includes("step");
  writeFileSync(join(fleet.folder, "keys/build-1.pub"), (await host.admin(["keygen"])).stdout);
  await host.setup();
  const preview = "jobguard vault setup --policy policy.yaml --keys keys --no-remove --dry-run";
  expect(await fleet.sh(preview)).not.toMatch(/retire/i);
  const without = `mkdir other; jobguard keygen other.key >other/a.pub; ${preview.replace("keys keys", "keys other")}`;
  expect(await fleet.sh(without)).toMatch(/retire/i);
  await fleet.merge();
  expect(await served()).toBe(true);

  expect(await paste("From a pool that exists")).toMatchObject({ status: 0 });
  await fleet.merge();
  expect(await served()).toBe(false);
});

test("a host keeps its secret id, whose owner follows the inventory, and a new one ends all earlier ones", async () => {
  const file = join(fleet.folder, "build-3.id");
  await play();
  const first = fleet.read("build-3.id");
  await play("-e credential_owner=nobody");
  expect([fleet.read("build-3.id"), statSync(file).uid, await logsIn(first)]).toEqual([first, 65534, true]);

  const [second, other] = [await issue("build-3"), await issue("build-30")];
  rmSync(file);
  await play();
  const third = fleet.read("build-3.id");
  expect(await working(first, second, third, other)).toEqual([false, false, true, true]);

  await play("-e reissue=true");
  expect(await working(third, fleet.read("build-3.id"), other)).toEqual([false, true, true]);
});

test.each(["A host's identity leaked", "Take a host out"])(
  "%s: every secret id of the host ends, and the commands stop if it has none",
  async (heading) => {
    const ids = [
      await issue("build-3"),
      await issue("build-3"),
      await issue("build-30"),
      await issue(undefined),
    ];
    expect(await paste(heading)).toMatchObject({
      status: 0,
      stderr: expect.stringContaining("names no host"),
    });
    expect(await working(...ids)).toEqual([false, false, true, true]);
    expect(await paste(heading)).toMatchObject({
      status: 1,
      stdout: "",
      stderr: expect.stringContaining("none was destroyed"),
    });
  },
);

test("a list that Vault refuses is not taken for an empty one", async () => {
  const { status, text } = await fleet.try("bash revoke.sh hosts-builders build-3 --if-any", {
    VAULT_TOKEN: "wrong",
  });
  expect([status, text]).toEqual([1, expect.stringContaining("permission denied")]);
});

test("a leaked key that could not be retired keeps its file", async () => {
  const file = join(fleet.folder, "keys/build-3.pub");
  writeFileSync(file, "no key");
  expect((await paste("A runner key leaked")).status).not.toBe(0);
  expect(existsSync(file)).toBe(true);
});
