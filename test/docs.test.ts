import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { root } from "../scripts/tools.mjs";
import { EXAMPLES } from "../src/cli/examples";
import { exec, Host, jobguard, scratch } from "./support";

const pages = [
  "README.md",
  "CONTRIBUTING.md",
  ...readdirSync(join(root, "docs"))
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];
const read = (page) => readFileSync(join(root, page), "utf8");
const blocks = (page, language) =>
  [...read(page).matchAll(/^```(\w*)\n(.*?)^```/gms)]
    .filter(([, kind]) => kind === language)
    .map(([, , text]) => text);
const yaml = pages.flatMap((page) => blocks(page, "yaml").map((text) => [page, text]));

// Each block starts with a comment that says what it is.
const isPolicy = ([, text]) => text.startsWith("# /etc/jobguard/policy.yaml");
const isAddition = ([, text]) => /^# (?:In the policy|An included)/.test(text);

test.each(yaml.filter(isPolicy))("a policy in %s passes check", async (_, text) => {
  const { status, stdout } = await new Host(text).cli(["check"]);
  expect(status, stdout).toBe(0);
});

test.each(yaml.filter(isPolicy))("a policy in %s can be pasted whole", (_, text) => {
  const { pool, vault, audit } = parse(text);
  // A runner does not have the admin's VAULT_ADDR, and a policy without `audit` keeps no log.
  expect(Boolean(vault?.address)).toBe(Boolean(pool ?? vault));
  expect(audit?.file).toBe("/var/log/jobguard/audit.jsonl");
});

test.each(yaml.filter(isAddition))(
  "an addition in %s passes check with the tutorial's policy",
  async (_, text) => {
    const base = { pool: "builders", vault: { address: "https://vault.example.com", grants: "rules" } };
    const host = new Host({ ...base, ...parse(text) });
    for (const name of ["team.yaml", "rules.d/a.yaml"]) host.write(name, "version: 1");
    const { status, stdout } = await host.cli(["check"]);
    expect(status, stdout).toBe(0);
  },
);

test.each(yaml.filter((block) => !isPolicy(block)))("another YAML block in %s is well-formed", (_, text) => {
  expect(text).toMatch(/^# /);
  expect(parse(text)).toBeTypeOf("object");
});

test("every example that has Vault's settings has `grants: rules`, unless its login cannot", () => {
  const files = ["policies", "docs"].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true })
      .filter((name) => name.endsWith(".yaml"))
      .map((name) => [`${folder}/${name}`, read(`${folder}/${name}`)]),
  );
  const withVault = [...files, ...yaml]
    .map(([place, text]) => ({ place, vault: parse(text).vault }))
    .filter(({ vault }) => vault);
  const canHaveIt = ({ vault }) => ["runner-key", "transit"].includes(vault.auth?.method ?? "runner-key");
  expect(withVault.map(({ place }) => place)).toEqual(
    expect.arrayContaining(["README.md", "docs/secrets.md", "policies/organisation.yaml"]),
  );
  expect(withVault.filter((each) => canHaveIt(each) && each.vault.grants !== "rules")).toEqual([]);
  // A whole policy that used Vault without that section would have tiers.
  const wholes = [...files, ...yaml.filter(isPolicy)].filter(([, text]) => !parse(text).vault);
  expect(wholes.filter(([, text]) => /secret\/|vault:|run_key|approv/.test(text))).toEqual([]);
});

test("every link between pages leads somewhere", () => {
  const anchors = (path) =>
    [...readFileSync(path, "utf8").matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]+))?\)/g)].flatMap(([link, file, anchor]) => {
      const path = file ? join(root, dirname(page), file) : join(root, page);
      return existsSync(path) && (!anchor || anchors(path).includes(anchor)) ? [] : `${page} ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

test("the README's picture is what the demo shows", async () => {
  const file = join(scratch(), "demo.svg");
  const { status, text } = await exec(process.execPath, [join(root, "scripts/demo.mjs"), file]);
  expect(status, text).toBe(0);
  await expect(readFileSync(file, "utf8")).toMatchFileSnapshot("../docs/demo.svg");
});

test("the command reference is the program's own help", async () => {
  const sections = [];
  for (const path of Object.keys(EXAMPLES)) {
    const { stdout } = await jobguard([...path.split(" ").filter(Boolean), "--help"]);
    sections.push(`## ${`jobguard ${path}`.trim()}\n\n\`\`\`text\n${stdout.trim()}\n\`\`\`\n`);
  }
  const [introduction] = read("docs/commands.md").split(/^(?=## )/m);
  await expect(introduction + sections.join("\n")).toMatchFileSnapshot("../docs/commands.md");
});

describe("troubleshooting", () => {
  const page = read("docs/troubleshooting.md");

  test("has every code of a refusal", () => {
    const [faults] = /type FaultCode =[^;]+/.exec(read("src/base/fault.ts"));
    const [denials] = /code: FaultCode[^;]+/.exec(read("src/report/outcome.ts"));
    const codes = (faults + denials).match(/(?<=")[\w-]+(?=")/g);
    expect(codes).toEqual(expect.arrayContaining(["internal", "no-rule"]));
    expect(codes.filter((code) => !new RegExp(`\\| +\`${code}\` +\\|`).test(page))).toEqual([]);
  });

  test("quotes only words that the program has", () => {
    const files = readdirSync(join(root, "src"), { recursive: true }).filter((name) => name.endsWith(".ts"));
    const source = [...files.map((name) => read(`src/${name}`)), read("hook/job-started.sh")].join("\n");
    const cells = page.split("## Other symptoms")[0].match(/^\| `[^|]+/gm);
    const pieces = cells
      .flatMap((cell) => cell.match(/`[^`]+`/g))
      .flatMap((message) => message.slice(1, -1).split("…"));
    // One function says "cannot read" of every kind of file.
    const words = pieces.map((piece) => piece.trim().replace(/^cannot read (the \w+)$/, '"$1"'));
    expect(words.filter((text) => !source.includes(text))).toEqual([]);
  });
});
