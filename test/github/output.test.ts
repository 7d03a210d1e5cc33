import fc from "fast-check";
import { expect, test } from "vitest";
import { formatMasks, formatMessage } from "../../src/github/commands";
import { formatVariables } from "../../src/github/env-file";
import { RUNS } from "../support";
import { parseCommand, parseVariables } from "../support/protocol.mjs";

const pieces = [
  "::",
  "add-mask",
  "##[",
  "#",
  "[",
  "]",
  "error",
  "\r",
  "\n",
  " ",
  "\u00a0",
  "\u0085",
  "%",
  "%0A",
  "%25",
  "=",
  "<<",
  "EOF",
  "jobguard_",
  "é",
  "\u2028",
  ",",
  "\u0301",
  "\u0e33",
];
const hostile = fc
  .array(fc.oneof(fc.constantFrom(...pieces), fc.string({ maxLength: 3 })))
  .map((all) => all.join(""));
const commandsIn = (text) => text.split(/\r\n|\r|\n/).flatMap((line) => parseCommand(line) ?? []);

test("no outside text becomes a command", () => {
  fc.assert(
    fc.property(fc.array(hostile, { minLength: 1 }), hostile, (lines, file) => {
      expect(commandsIn(formatMessage("info", lines))).toEqual([]);
      const [annotation, ...others] = commandsIn(formatMessage("error", lines, { file }));
      expect([annotation.name, others, commandsIn(annotation.data)]).toEqual(["error", [], []]);
    }),
    RUNS,
  );
});

test("a mask arrives as it was sent, or on a line of its own", () => {
  fc.assert(
    fc.property(hostile, (mask) => {
      const data = /^[!-~]/.test(mask) ? mask : expect.toBeOneOf([mask, `\n${mask}`]);
      expect(commandsIn(formatMasks([mask]))).toEqual([{ name: "add-mask", data }]);
    }),
    RUNS,
  );
});

test("any value survives the env file", () => {
  fc.assert(
    fc.property(
      hostile,
      hostile,
      (A, B) =>
        void expect(
          parseVariables(
            formatVariables([
              ["A", A],
              ["B", B],
            ]),
          ),
        ).toEqual({ A, B }),
    ),
    RUNS,
  );
});

test("on Windows the file has that system's line ends, so a value keeps a final CR", () => {
  expect(formatVariables([["A", "x\r"]], "\r\n")).toMatch(/^A<<(\S+)\r\nx\r\r\n\1\r\n$/);
});
