// The page that `jobguard log --html` writes, in real Chromium.
import { join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, expect, test } from "vitest";
import { onPath } from "../../scripts/tools.mjs";
import { APP, Host } from "../support";
import { asLog, fleetLines, lineAt, LOGIN } from "../support/fleet-log.mjs";

let browser;
beforeAll(async () => {
  browser = await chromium.launch({
    executablePath: onPath("chromium"),
    args: ["--disable-background-networking"],
  });
});
afterAll(() => browser.close());

test("a job's text stays text, and the page loads nothing", async () => {
  const text = `</td><img src=x onerror="document.title='run'"><script>document.title='run'</script>&amp;`;
  const host = new Host({
    allow: [
      { ...APP, name: text },
      { repository: "acme/lib", secrets: { A: "secret/${job}#a" } },
    ],
  });
  await host.run();
  await host.run({ repository: "acme/lib", env: { GITHUB_JOB: text } });
  const odd = lineAt(0, text, { ...LOGIN, pool: text, jobguard: text, policy: text });
  await host.cli(["log", host.auditFile, host.write("odd", asLog([odd])), "--html", "page.html"]);
  const [page, requests] = [await browser.newPage(), []];
  page.on("request", (request) => requests.push(request.url()));
  await page.goto(`file://${join(host.folder, "page.html")}`);
  expect((await page.locator("td").allTextContents()).filter((cell) => cell.includes(text))).toHaveLength(6);
  expect([await page.title(), await page.locator("img, script").count(), requests.length]).toEqual([
    "jobguard's audit log",
    0,
    1,
  ]);
  expect(
    (await page.locator(".chart .fault:not([style*=':0.00'])").last().boundingBox()).height,
  ).toBeGreaterThan(10);
});

/** The words of which a part is on one line and a part on the next. */
function brokenWords() {
  const broken = [];
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  for (let node; (node = walker.nextNode());) {
    for (const { 0: word, index } of node.data.matchAll(/\S+/g)) {
      const range = new Range();
      range.setStart(node, index);
      range.setEnd(node, index + word.length);
      if (new Set([...range.getClientRects()].map(({ top }) => top)).size > 1) broken.push(word);
    }
  }
  return broken;
}

test.each([360, 768, 1130, 1440])("a fleet's page shows all of itself at a width of %d", async (width) => {
  const host = new Host();
  // Pods that failed long ago, with names as long as Kubernetes allows.
  const pods = Array.from({ length: 14 }, (_, index) =>
    lineAt(0, `arc-runner-set-of-the-platform-team-in-europe-x7k2p-runner-${index}`, LOGIN),
  );
  await host.cli(["log", host.write("fleet", asLog([...pods, ...fleetLines()])), "--html", "page.html"]);
  const page = await browser.newPage({ viewport: { width, height: 640 } });
  await page.goto(`file://${join(host.folder, "page.html")}`);

  const first = page.locator(".failing li").first();
  expect(await first.innerText()).toMatch(/^ci-linux-x64-17 has failed for 5 days\s+login: /);
  expect(await page.locator(".failing").innerText()).not.toContain("arc-runner");
  expect(await page.locator(".failing + p").innerText()).toMatch(/^14 machines/);
  const { y, height } = await first.boundingBox();
  expect(y + height).toBeLessThan(640);
  expect(await page.locator(".hosts tr:has(.odd) td:first-child").allTextContents()).toEqual([
    "ip-10-42-7-127.eu-central-1.compute.internal",
    "ci-linux-x64-4",
    "ci-linux-x64-9",
  ]);
  const under = (title) => page.locator(`h2:text-is("${title}") + div`).innerText();
  expect(await under("Commonest faults")).toMatch(/^(?![^]*no rule)[^]*public key/);
  expect(await under("Commonest refusals")).toMatch(/^(?![^]*public key)[^]*no rule/);

  expect(await page.evaluate(brokenWords)).toEqual([]);
  const hidden = (all) =>
    all.map(({ scrollWidth, clientWidth }) => scrollWidth - clientWidth).filter(Boolean);
  expect(await page.locator("html, .wide, li").evaluateAll(hidden)).toEqual([]);
});
