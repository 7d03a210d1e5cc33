import { beforeAll, expect, test } from "vitest";
import { Machine, makeSingleUse, POLICY, PUBLISH, SECRET, unitOf, until, VAULT_ADDR } from "./support";

const UNIT = unitOf("one");
const SIGN = "jobguard-builders-sign";
const ID_FILE = "/etc/jobguard/secret-id";
const auth = {
  method: "transit",
  audience: "vault",
  host: { method: "approle", role_id: "hosts", key: ID_FILE },
};
const APPROVED = {
  ...POLICY.allow[0],
  name: "approved",
  workflow: "approved.yml",
  require: { approval: true },
};
const allow = [...POLICY.allow, APPROVED];
let machine;

const use = (vault = {}) => machine.setPolicy({ allow, vault: { auth, ...vault } });
const newSecretId = (more = "") =>
  machine.sh(
    `umask 077; vault write -force -field=secret_id auth/approle/role/hosts/secret-id ${more} >${ID_FILE}`,
  );
/** How many tokens could sign now. */
const signers = async () =>
  Number(
    await machine.sh(`vault list auth/token/accessors | tail -n +3 |
      while read -r each; do vault token lookup -accessor "$each" || true; done | grep -c ${SIGN} || true`),
  );
const publishes = async () => {
  const { variables, commands, log } = await machine.job("one", "true", PUBLISH);
  expect([variables, commands], log).toEqual([{ NPM_TOKEN: SECRET }, []]);
};
const doctor = async () => (
  await machine.listening("one"),
  machine.try("jobguard doctor --runner-dir /srv/one")
);
const signerUnits = () =>
  machine.sh("systemctl list-units --all --plain --no-legend '*-signer-*' | cut -d' ' -f1");

beforeAll(async () => {
  machine = await new Machine().boot();
  await machine.addRunner("one");
  await machine.sh("jobguard install --runner-dir /srv/one");
  await use();
  await machine.sh(`jobguard vault setup; vault kv put secret/npm token=${SECRET}; vault auth enable approle
    vault write auth/approle/role/hosts role_id=hosts token_policies=${SIGN} token_ttl=10m`);
  await newSecretId();
  await machine.sh(`chown runner ${ID_FILE}`);
  await makeSingleUse(machine, "one");
});

test("root signs for the hook, and neither the hook nor a step has the host's credential or a way to root's socket", async () => {
  await machine.listening("one");
  expect(await machine.sh(`stat -c '%U %a' ${ID_FILE}; ls /run/jobguard-*/`)).toBe(
    "root 600\nhandover.json\nsigner",
  );
  expect(await machine.sh("cat /run/jobguard-*/handover.json")).not.toContain(
    await machine.sh(`cat ${ID_FILE}`),
  );
  const look = `echo BEGIN; cat ${ID_FILE} 2>&1; ls -A "$(dirname $JOBGUARD_HANDOVER)"; ls -l /proc/[0-9]*/fd 2>/dev/null | grep signer; echo END`;
  for (const job of [PUBLISH, {}]) {
    const { raw, variables } = await machine.job("one", `set +e; ${look}`, job);
    expect(raw).toContain(`BEGIN\ncat: ${ID_FILE}: Permission denied\nEND`);
    expect(variables.NPM_TOKEN).toBe(job === PUBLISH ? SECRET : undefined);
  }
  expect(await signers()).toBe(0);
  await machine.listening("one");
  await until(async () => /^\S+\.service\n\S+\.socket$/.test(await signerUnits()));
});

test("systemd does not put the socket back while a job runs", async () => {
  await machine.send("one", "exec sleep 4444", PUBLISH);
  const pid = await until(async () => (await machine.try("pgrep -fx 'sleep 4444'")).stdout.trim());
  await machine.sh("systemctl daemon-reload; systemctl daemon-reexec");
  await machine.booted();
  expect(await machine.sh(`find /run/jobguard-*/ -type s; kill ${pid}`)).toBe("");
});

test("a waiting runner holds nothing that could age, and uses the credential that is there when its job comes", async () => {
  await machine.listening("one");
  expect([await signers(), (await machine.try("pgrep -f 'single-use sig[n]'")).stdout]).toEqual([0, ""]);
  await machine.sh(
    `vault write auth/approle/role/hosts/secret-id/destroy secret_id=@${ID_FILE}; systemctl daemon-reload`,
  );
  await newSecretId("num_uses=1");
  await publishes();
  expect((await machine.job("one", "true", PUBLISH)).log).toMatch(
    /host's login failed[^]*neither expired nor used up/,
  );
  await newSecretId();
});

test("root revokes the host's token when the hook is killed", async () => {
  await machine.send("one", "true", { workflow: "approved.yml" });
  await until(async () => (await machine.try("vault kv list secret/approvals/builders")).status === 0);
  expect(await signers()).toBe(1);
  await machine.sh(`systemctl kill --signal=KILL ${UNIT}`);
  await until(async () => (await signers()) === 0);
  await publishes();
});

test("a start while Vault is down serves jobs without secrets, and those with secrets once it is back", async () => {
  const signalVault = (name) => machine.sh(`systemctl kill --signal=${name} vault`);
  await signalVault("STOP");
  await machine.sh(`systemctl restart ${UNIT}`);
  expect((await machine.job("one", "true")).statuses).toMatchObject({ hook: 0, step: 0 });
  await machine.listening("one");
  await signalVault("CONT");
  await publishes();
});

test("doctor logs in as a job does, through root, which takes variables from the unit and not from .env", async () => {
  const well = await doctor();
  expect(well.status, well.text).toBe(0);
  expect(well.text).toMatch(/root logs in for the hook, and no step can read[^]*Vault accepts the login/);

  await use({ address: undefined });
  await machine.sh(`echo VAULT_ADDR=${VAULT_ADDR} >>/srv/one/.env; systemctl restart ${UNIT}`);
  const ill = await doctor();
  expect([ill.status, ill.text]).toEqual([
    1,
    expect.stringMatching(/without VAULT_ADDR[^]*Vault has no address/),
  ]);
  expect((await machine.job("one", "true", PUBLISH)).log).toMatch(
    /no address[^]*from its unit but not from .env/,
  );

  await machine.write(
    `/etc/systemd/system/${UNIT}.d/vault.conf`,
    `[Service]\nEnvironment=VAULT_ADDR=${VAULT_ADDR}\n`,
  );
  await machine.sh(`systemctl daemon-reload; systemctl restart ${UNIT}`);
  await publishes();
  expect([(await doctor()).status, await signers()]).toEqual([0, 0]);
});

test("uninstall leaves no socket of root's, and doctor has left none", async () => {
  await machine.sh("jobguard uninstall --runner-dir /srv/one");
  await until(async () => (await signerUnits()) === "");
  expect(await machine.sh("ls -d /run/jobguard-doctor* 2>/dev/null || true")).toBe("");
});
