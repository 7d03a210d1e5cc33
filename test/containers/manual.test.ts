// Follows each page of the manual on a fresh host, and compares what the page shows with what really happens.
// A `console` block is run. A policy whose first line is its path is written there. The page's `text` and `json`
// blocks show, in turn, what the functions under `shows` give. `npm run docs` writes the output into the pages.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { RELEASES, root } from "../../scripts/tools.mjs";
import { Machine, until, VAULT_ADDR } from "./support";

const EXAMPLE_ADDRESS = "https://vault.example.com:8200";
const RESTART = 'systemctl restart "$(cat /srv/runner/.service)"';
const NPM = "vault kv put secret/app/npm token=npm_example_token";
const INSTALL = `jobguard install --runner-dir /srv/runner; ${RESTART}`;
const KEYED = `${INSTALL}; jobguard keygen --user runner`;
const INIT = `${NPM}; jobguard init --runner-dir /srv/runner --pool builders --repository acme/app --secret NPM_TOKEN=secret/app/npm#token; ${RESTART}`;
const DOWNLOAD = (machine) => machine.download();
const PRINT = 'echo "The token is $NPM_TOKEN"';

const job = (run, facts?) => async (machine) => (await machine.job("runner", run, facts)).log;
const WEB = { repository: "acme/web", run: "9002" };

/** `given` is what the page takes for granted. `shows` makes the output that comes from no command. */
const PAGES = {
  "tutorial.md": { given: [DOWNLOAD], shows: [job(PRINT), job(PRINT, WEB), job(PRINT, WEB)] },
  "install.md": { given: [DOWNLOAD] },
  "uninstall.md": {
    given: [
      DOWNLOAD,
      "cd /root; tar -xzf *.tar.gz",
      `PATH=$(echo /root/jobguard-*/):$PATH; ${INIT}`,
      job("true"),
    ],
    after: async (machine) => {
      const left =
        "{ vault auth list; vault policy list; vault list identity/entity/id; cat /srv/runner/.env; find /opt /etc /var /usr/local; } 2>&1";
      expect(await machine.sh(`${left} | grep -iE 'jobguard|^[0-9a-f-]{36}$' || true`)).toBe("");
    },
  },
  "upgrade.md": {
    given: [
      DOWNLOAD,
      `old="node /src/.tools/jobguard-${Object.values(RELEASES).at(-1)}/hook/dist/jobguard.js"; $old install --runner-dir /srv/runner
       echo 'allow: [{ name: app, repository: acme/app }]' >>/etc/jobguard/policy.yaml; ${RESTART}`,
      job("true"),
    ],
  },
  "single-use.md": { given: [INIT] },
  "policy.md": {},
  "pull-requests.md": {},
  "rollout.md": {
    given: [
      INSTALL,
      job("true", { workflow: "publish.yml" }),
      job("true", { ...WEB, ref: "refs/heads/dev" }),
      job("true", WEB),
    ],
  },
  "log.md": { given: [INIT, job("true"), job("true", WEB)] },
  "secrets.md": {
    given: [KEYED],
    shows: [job('echo "$DB_HOST, $DB_PASSWORD, $NPM_TOKEN"')],
  },
  "vault.md": { given: [INSTALL, NPM] },
  "vault-logins.md": {},
  "vault-network.md": { given: [INIT] },
  "checks.md": { given: [INSTALL], shows: [job("true")] },
  "approval.md": {
    given: [KEYED],
    shows: [
      async (machine) => {
        // The job's log is only reported when it ends, so a first job is approved. A second is left waiting.
        await machine.sh("jobguard vault setup");
        const code = () => until(async () => /^secret\S+/.exec(await machine.sh("jobguard approve"))?.[0]);
        const first = machine.job("runner", "true");
        await machine.sh(`jobguard approve ${await code()}`);
        const { log } = await first;
        await machine.send("runner", "true");
        await code();
        return log.replace(/^jobguard admitted.*\n/m, "");
      },
    ],
  },
  "chat.md": {
    given: [
      `systemd-run --quiet node -e 'http.createServer((got, answer) => got.pipe(fs.createWriteStream("/tmp/posted")).on("close", () => answer.end())).listen(8300, "127.0.0.1")'`,
      `${INIT}; echo 'chat: { webhook: "http://127.0.0.1:8300" }' >>/etc/jobguard/policy.yaml`,
      job("true", WEB),
    ],
    shows: [
      async (machine) =>
        `${JSON.stringify({ ...JSON.parse(await machine.sh("cat /tmp/posted")), job: undefined }, undefined, 2)}\n`,
    ],
  },
  "steps.md": {
    given: [INIT],
    shows: [
      job("", {
        ref: "refs/heads/dev",
        steps: [...read("steps.md").matchAll(/^- run: (.*)/gm)].map(([, run], index) => ({
          name: `step ${index}`,
          run,
        })),
      }),
    ],
  },
  "clouds.md": {},
  "github-app.md": {},
  "gitlab.md": { given: [DOWNLOAD] },
  "youshallnotpass.md": {
    given: [
      `vault secrets enable -path=cicd -version=1 kv
       echo '{ "allowed_images": ["alpine@sha256:eece025e432126ce23f223450a0326fbebde39cdf496a85d8c016293fc851978"] }' | vault write cicd/acme/app/whitelist -
       echo '{ "allowed_images": [] }' | vault write cicd/acme/whitelist -`,
    ],
  },
  "troubleshooting.md": { given: [INIT, "vault kv metadata delete secret/app/npm"], shows: [job("true")] },
};

function read(page) {
  return readFileSync(join(root, "docs", page), "utf8");
}

/** Runs the block's commands in one folder after another, and gives the block with their real output. */
async function transcript(machine, block) {
  let text = "";
  for (const [line, command] of block.matchAll(/^\$ (.*)\n/gm)) {
    const script = `cd "$(cat /run/folder 2>/dev/null || echo /root)"; trap 'pwd >/run/folder' EXIT; exec 2>&1; ${command}`;
    const { status, stdout } = await machine.try(script);
    // Only `explain` is shown saying no.
    expect(status, `${command}\n${stdout}`).toBe(/^Verdict: deny/m.test(stdout) ? 1 : 0);
    text += line + stdout;
  }
  return text;
}

/** Prettier takes the spaces off the end of a page's lines. */
const asShown = (output) => output.replaceAll(VAULT_ADDR, EXAMPLE_ADDRESS).replace(/ +$/gm, "");

/** Without what differs from run to run: dates, times and versions, and the ids of keys, codes, entities and users. */
const steady = (text) =>
  text
    .replace(/\d{4}-\d\d-\d\d(?:[ T][\d:.]+Z?)?/g, "DATE")
    .replace(/\d{10}-[0-9a-f]{20}|[0-9a-f-]{36}|\b[0-9a-f]{16}\b|jobguard-[0-9a-f]{8}/g, "ID")
    .replace(/(?<=Node |version |differ by )[\d.]+/g, "NUMBER");

test("each page that shows a command's output is followed here", () => {
  const pages = readdirSync(join(root, "docs")).filter(
    (page) => page.endsWith(".md") && read(page).includes("```console"),
  );
  expect(Object.keys(PAGES)).toEqual(expect.arrayContaining(pages));
});

test.each(Object.entries(PAGES))("%s", async (page, { given = [], shows = [], after }) => {
  const machine = await new Machine().boot();
  await machine.addRunner("runner");
  for (const step of given) await (typeof step === "string" ? machine.sh(step) : step(machine));

  let followed = "";
  const outputs = [...shows];
  for (const part of read(page).split(/^(```\w+\n.*?^```\n)/ms)) {
    const [, kind, block] = /^```(\w+)\n(.*?)```\n$/s.exec(part) ?? [];
    const path = kind === "yaml" && /^# (\/etc\/jobguard\/\S+)/.exec(block)?.[1];
    if (path) await machine.write(path, block.replaceAll(EXAMPLE_ADDRESS, VAULT_ADDR));
    const make = kind === "console" ? transcript : ["text", "json"].includes(kind) && outputs.shift();
    const real = make && `\`\`\`${kind}\n${asShown(await make(machine, block))}\`\`\`\n`;
    followed += real && steady(real) !== steady(part) ? real : part;
  }
  await after?.(machine);
  await machine.remove();
  await expect(followed).toMatchFileSnapshot(join(root, "docs", page));
});
