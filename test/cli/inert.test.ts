import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { APP, expectAdmitted, Host, serve } from "../support";

test("no output has a branch's control or bidirectional characters, and JSON and YAML keep their value", async () => {
  const odd = "a\u009b2J\u202e\u2066\u007f";
  const ref = `refs/heads/${odd}`;
  const chat = await serve(() => [200]);
  const host = new Host({ allow: [{ ...APP, name: odd }], chat: { webhook: chat.address, on: "admission" } });
  expectAdmitted(await host.run({ ref }));
  const output = async (...words) => (await host.cli([...words, host.auditFile])).stdout;
  const [yaml, suggested, explained, ...others] = await Promise.all([
    output("suggest"),
    output("suggest", "--json"),
    output("explain", "--json"),
    output("log"),
    output("log", "--json"),
    output("log", "--metrics"),
  ]);
  const [line, posted] = [readFileSync(host.auditFile, "utf8"), chat.requests[0].body];
  for (const text of [yaml, suggested, explained, ...others, line, posted]) {
    expect(text).toContain("u202e");
    expect(text).not.toMatch(/(?!\n)[\p{Cc}\p{Bidi_Control}]/u);
  }
  expect([yaml, JSON.parse(suggested).policy].map((text) => parse(text).allow[0].ref)).toEqual([ref, ref]);
  expect([explained, line, posted].map((text) => JSON.parse(text).job.ref)).toEqual([ref, ref, ref]);
});
