// The page that `jobguard log --html` writes, in real Chromium.
import { join } from "node:path";
import { chromium } from "playwright-core";
import { expect, test } from "vitest";
import { onPath } from "../../scripts/tools.mjs";
import { APP, Host } from "../support";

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
  await host.cli(["log", "--html", "page.html"]);
  const browser = await chromium.launch({
    executablePath: onPath("chromium"),
    args: ["--disable-background-networking"],
  });
  try {
    const [page, requests] = [await browser.newPage(), []];
    page.on("request", (request) => requests.push(request.url()));
    await page.goto(`file://${join(host.folder, "page.html")}`);
    expect((await page.locator("td").allTextContents()).filter((cell) => cell.includes(text))).toHaveLength(
      2,
    );
    expect([await page.title(), await page.locator("img, script").count(), requests.length]).toEqual([
      "jobguard's audit log",
      0,
      1,
    ]);
    expect((await page.locator(".chart .deny").last().boundingBox()).height).toBeGreaterThan(10);
  } finally {
    await browser.close();
  }
});
