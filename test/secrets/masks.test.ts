import { generateKeyPairSync } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { maskForms, planMasks } from "../../src/secrets/masks";
import { RUNS } from "../support";
import { Masker } from "../support/protocol.mjs";

const formsOf = (text) => maskForms(Buffer.from(text), true);

test("a token needs at most 8 masks, and a 4096-bit key at most 130", () => {
  expect(formsOf("ghp_16C7e42F292c6912E7710c838347Ae178B4a")).toHaveLength(7);
  expect(formsOf("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY").length).toBeLessThanOrEqual(8);
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 4096 });
  for (const type of ["pkcs1", "pkcs8"])
    expect(formsOf(privateKey.export({ type, format: "pem" })).length).toBeLessThanOrEqual(130);
});

test("lines of punctuation are never masked, nor are short leaves", () => {
  const forms = formsOf(
    JSON.stringify({ a: "short", nested: [{ url: "amqp://u:p%40ssword@h", b: "long enough" }] }, null, 1),
  );
  expect(forms).toEqual(expect.arrayContaining(['"a": "short",', "long enough", "p%40ssword", "p@ssword"]));
  expect(forms.filter((form) => form === "short" || !/\w/.test(form) || /[\r\n]/.test(form))).toEqual([]);
});

test("a password with a bare slash, text in UTF-16 or Latin-1, and the lines of xxd -p", () => {
  expect(formsOf("postgres://app:Zx9/kQ2mP+v7Lw@db/x")).toContain("Zx9/kQ2mP+v7Lw");
  expect(maskForms(Buffer.from("\ufeffwindows-secret\r\n", "utf16le"), true)).toContain("windows-secret");
  expect(maskForms(Buffer.from("Zo\xeb\npw=hunter22\n", "latin1"), true)).toContain("pw=hunter22");
  expect(formsOf("a".repeat(30) + "b".repeat(10))).toEqual(
    expect.arrayContaining(["61".repeat(30), "62".repeat(10)]),
  );
});

test("a value that cannot be masked well is named", () => {
  const plan = (text) => planMasks([{ name: "X", value: Buffer.from(text) }], true);
  expect(plan("abc")).toEqual({ masks: ["abc"], warnings: [expect.stringMatching(/^X is under 6/)] });
  expect(plan("{}")).toEqual({ masks: [], warnings: [expect.stringMatching(/^X has no letter or digit/)] });
  expect(plan("")).toEqual({ masks: [], warnings: [] });
});

const bytes = (text) => Buffer.from(text);
const PRINTERS = {
  plain: (text) => text,
  json: (text) => JSON.stringify(text),
  percent: encodeURIComponent,
  form: (text) => new URLSearchParams({ "": text }).toString(),
  hex: (text) => bytes(text).toString("hex"),
  HEX: (text) => bytes(text).toString("hex").toUpperCase(),
  shell: (text) => `'${text.replaceAll("'", "'\\''")}'`,
  wrapped: (text) => bytes(`${text}\n`).toString("base64").replace(/.{76}/g, "$&\n"),
  base64: (text, before) => bytes(`${before}${text}!`).toString("base64"),
  base64url: (text, before) => bytes(`${before}${text}`).toString("base64url"),
};

test.each([true, false])(
  "no printed form of a secret survives masking (the platform adds its own: %s)",
  (derives) => {
    const word = fc.stringMatching(/^[A-Za-z0-9]{6,14}$/);
    const glue = fc.constantFrom(..." \n'\"\\/+=&%$?>~é😀\t", "\r\n", "");
    const secret = fc
      .tuple(word, fc.array(fc.tuple(glue, word), { maxLength: 12 }))
      .map((parts) => parts.flat(2).join(""));
    fc.assert(
      fc.property(secret, fc.constantFrom("", "a", "ab"), (text, before) => {
        const masker = new Masker();
        for (const form of maskForms(bytes(text), derives)) masker[derives ? "add" : "keep"](form);
        for (const [name, print] of Object.entries(PRINTERS)) {
          const left = print(text, before)
            .split(/\r?\n/)
            .map((line) => masker.apply(line))
            .join("");
          // What may be left: the text around it, and the few characters that share their bits with that text.
          expect(left.replace(/[^A-Za-z\d]/g, "").length, `${name}: ${left}`).toBeLessThanOrEqual(
            /base64|wrapped/.test(name) ? 8 : 0,
          );
        }
      }),
      RUNS,
    );
  },
);
