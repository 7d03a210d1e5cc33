// The GitLab executor with real Podman, and a real registry on loopback.
import { execFileSync, spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, expect, test } from "vitest";
import { PODMAN_ENV } from "../../scripts/containers.mjs";
import { onPath } from "../../scripts/tools.mjs";
import { APP, exec, freePort, scratch, startVault, until } from "../support";
import { Attempt, jobResponse } from "../support/gitlab.mjs";
import { Machine } from "./support";

const SECRET = "a-secret-value-42";
const PROJECT = randomInt(1e8, 1e9);
const secrets = {
  KEY: "secret/repos/acme/app/a#key",
  FILE: { vault: "secret/repos/acme/app/a#key", as: "file" },
};
let host, registry, address, env, id;

const podman = async (...words) => (await exec("podman", words, { env })).stdout.trim();
const image = (name) => ({ name: `${address}/${name}` });

beforeAll(async () => {
  const vault = await startVault();
  await vault.put("secret/repos/acme/app/a", { key: SECRET });
  host = await vault.host({ gitlab: { executor: "podman" }, allow: [APP] });
  address = `127.0.0.1:${await freePort()}`;
  const config = host.write(
    "registry.yml",
    `version: 0.1\nstorage: { filesystem: { rootdirectory: ${scratch()} } }\nhttp: { addr: "${address}" }\n`,
  );
  registry = spawn("docker-registry", ["serve", config], { stdio: "ignore" });
  const CONTAINERS_REGISTRIES_CONF = host.write(
    "registries.conf",
    `[[registry]]\nlocation = "${address}"\ninsecure = true\n`,
  );
  env = { ...PODMAN_ENV, HOME: "/root", CONTAINERS_REGISTRIES_CONF };
  await until(() => fetch(`http://${address}/v2/`).catch(() => false));

  // These images have sh, and no bash.
  const files = scratch();
  execFileSync(
    "sh",
    [
      "-ec",
      `mkdir -p bin; mkdir -m 1777 tmp; cp ${onPath("busybox")} bin; chmod 755 .; for each in $(bin/busybox --list); do ln -s busybox bin/$each 2>/dev/null || true; done; tar -cf ../${PROJECT}.tar .; mv ../${PROJECT}.tar image.tar`,
    ],
    { cwd: files },
  );
  for (const [name, change] of Object.entries({
    plain: "ENV A=b",
    helper: "ENV WHERE=helper",
    user: "USER 1234",
    service: "EXPOSE 8080",
    local: "ENV A=c",
  })) {
    await podman(
      "import",
      "--change",
      change,
      "--change",
      "ENV PATH=/bin",
      join(files, "image.tar"),
      image(name).name,
    );
    if (name !== "local") await podman("push", image(name).name);
  }
});

afterEach(async () => {
  const lists = await Promise.all(
    [
      ["ps", "--all"],
      ["volume", "ls"],
      ["network", "ls"],
    ].map((words) => podman(...words)),
  );
  expect(lists.join()).not.toContain(`jobguard-${id}`);
});

afterAll(async () => {
  registry?.kill();
  await podman(
    "rmi",
    "--force",
    ...["plain", "helper", "user", "service", "local"].map((name) => image(name).name),
  );
  await podman("volume", "rm", "--force", `jobguard-cache-${PROJECT}`);
});

function attempt(job, gitlab = {}) {
  host.use({ gitlab: { executor: "podman", ...gitlab }, allow: [{ ...APP, secrets }] });
  id = randomInt(1e8, 1e9);
  const job_info = { ...jobResponse().job_info, project_id: PROJECT };
  return new Attempt(host, jobResponse({ id, job_info, image: image("plain"), ...job }), env);
}

test("an image with its own user and no bash gets its secrets, and can change what the helper checked out", async () => {
  const hooks = [
    { script: ['echo "in $WHERE with ${KEY:-no key}"; mkdir /builds/app; echo source >/builds/app/file'] },
  ];
  const script = [
    'echo "$(id -u) $KEY $(cat $FILE)"; echo more >>/builds/app/file; touch /cache/a; cat /builds/app/file',
    "exit 7",
  ];
  const { log, exitCode, config } = await attempt(
    { image: image("user"), hooks, script },
    { helper_image: image("helper").name },
  ).run();
  expect(log).toContain("in helper with no key\n1234 [MASKED] [MASKED]\nsource\nmore\nafter ran\n");
  expect([exitCode, config.builds_dir]).toEqual(["7", "/builds"]);
  expect((await attempt({ script: ["ls /cache /builds"] }).run()).log).toContain("/builds:\n\n/cache:\na\n");
});

test("a service is waited for, gets only public variables, and one that ends is a warning", async () => {
  const slow = 'sleep 3; echo "$SHOWN${HIDDEN-}$KEY" >/tmp/index.html; exec httpd -f -p 8080 -h /tmp';
  const services = [
    { ...image("service"), alias: "web", command: ["sh", "-c", slow] },
    { ...image("service"), command: ["sh", "-c", "sleep 1; echo no password is set"] },
  ];
  const variables = [
    { key: "SHOWN", value: "served", public: true },
    { key: "HIDDEN", value: "private" },
  ];
  const { log } = await attempt({ services, variables, script: ["wget -qO- http://web:8080/"] }).run();
  expect(log).toMatch(/service \S+ has ended. The job runs anyway[^]*no password is set[^]*\nserved\n/);
});

test("no secret is in a container's settings, cancelling ends the script, and after_script still runs", async () => {
  const running = attempt({
    script: ["sleep 300 & echo waiting; wait"],
    after: ["pidof sleep || echo all ended"],
  });
  const done = running.run();
  await until(
    () => running.log.includes("waiting"),
    () => running.log,
  );
  expect(await podman("container", "inspect", `jobguard-${id}`)).toMatch(
    new RegExp(`^(?![^]*${SECRET})[^]*Running`),
  );
  running.child.kill("SIGTERM");
  expect(await done).toMatchObject({
    statuses: { build_script: 41, after_script: 0 },
    log: expect.stringContaining("all ended"),
  });
});

test.each([
  [undefined, 41],
  ["if-not-present", 0],
  ["never", 0],
])("with pull_policy %s, an image that no registry has gives %d", async (pull_policy, status) => {
  expect((await attempt({ image: image("local") }, { pull_policy }).run()).statuses.prepare).toBe(status);
});

test.each([
  ["--privileged", "is not an image's name"],
  ["dir:/var/x", "is not an image's name"],
  ["oci:x", "is not an image's name"],
  ["", "names no image"],
  ["absent", "manifest unknown"],
])("the image %j fails the job", async (name, cause) => {
  const services = [{ ...image("plain"), command: ["sleep", "300"] }];
  const failed = await attempt({ image: name === "absent" ? image(name) : { name }, services }).run();
  expect(failed).toMatchObject({ statuses: { prepare: 41 }, log: expect.stringContaining(cause) });
  expect(host.audit().at(-1).verdict).toBe("deny");
});

test("the containers of an attempt that was never cleaned up go with the next job", async () => {
  const lost = attempt({});
  await lost.stage("prepare");
  expect(await podman("ps")).toContain(`jobguard-${id}`);
  await exec("rm", [lost.env.JOB_RESPONSE_FILE]);
  await new Attempt(host, jobResponse(), env).stage("config");
});

test("on the host, jobs that run at once have users of their own, a third waits, and every process ends", async () => {
  const machine = await new Machine().boot();
  await machine.sh("useradd --system job-1; useradd --system job-2; jobguard install --gitlab");
  await machine.setPolicy({
    gitlab: { executor: "shell", users: ["job-1", "job-2"] },
    allow: [{ ...APP, secrets }],
  });
  await machine.sh(
    `jobguard keygen; jobguard vault setup; vault kv put secret/repos/acme/app/a key=${SECRET}`,
  );
  const program = `
    import { Attempt, jobResponse } from "/src/test/support/gitlab.mjs";
    import { until } from "/src/test/support/host.mjs";
    const start = (id, script) => new Attempt({ policyFile: "/etc/jobguard/policy.yaml" }, jobResponse({ id, script }));
    const hide = "(cd /; env -i setsid sleep 555 </dev/null >/dev/null 2>&1 &)";
    const first = start(1, [hide, "echo I am $(id -un); until test -e /tmp/go; do sleep 0.1; done"]);
    const firstDone = first.run();
    await until(() => first.log.includes("I am"));
    const look = "cat /var/lib/jobguard/builds/*job-1/.jobguard/* /proc/$(pgrep -u job-1 -n bash)/environ 2>/dev/null || echo closed";
    const second = start(2, [look, "echo I am $(id -un); until test -e /tmp/go; do sleep 0.1; done"]);
    const secondDone = second.run();
    await until(() => second.log.includes("I am"));
    const third = start(3, ["echo I ran"]);
    const thirdDone = third.run();
    await new Promise((resolve) => third.child.stderr.once("data", resolve));
    (await import("node:fs")).writeFileSync("/tmp/go", "");
    console.log((await Promise.all([firstDone, secondDone, thirdDone])).map(({ log }) => log).join(""));`;
  expect(await machine.sh("node --input-type=module", program)).toMatch(
    /I am job-1[^]*\nclosed\nI am job-2[^]*I ran/,
  );
  expect(await machine.sh("pgrep sleep || ls -A /var/lib/jobguard/builds")).toBe("");
});
