import fc from "fast-check";
import { expect, test } from "vitest";
import { OutputFilter } from "../../src/gitlab/filter";
import { RUNS } from "../support";
import { Masker } from "../support/protocol.mjs";

test("however the output is cut into writes, exactly the bytes under a mask are hidden", () => {
  const text = (chars, limits) => fc.array(fc.constantFrom(...chars), limits).map((all) => all.join(""));
  const masks = fc.array(text("abé", { minLength: 1, maxLength: 7 }), { maxLength: 4 });
  fc.assert(
    fc.property(
      masks,
      fc.array(fc.oneof(fc.nat(3), text("abé\n\0x", { maxLength: 4 })), { maxLength: 30 }),
      fc.array(fc.nat(9), { maxLength: 60 }),
      (all, pieces, sizes) => {
        const output = pieces
          .map((piece) => (typeof piece === "number" ? (all[piece] ?? "") : piece))
          .join("");
        const [filter, reference, written] = [new OutputFilter(all), new Masker(), []];
        let rest = Buffer.from(output);
        for (const size of [...sizes, Infinity]) {
          written.push(filter.write(rest.subarray(0, size)));
          rest = rest.subarray(size);
        }
        for (const mask of all) reference.keep(mask);
        expect(Buffer.concat([...written, filter.end()]).toString()).toBe(
          reference.apply(output).replaceAll("***", "[MASKED]"),
        );
      },
    ),
    RUNS,
  );
});

test("it holds back less than the longest mask, and nothing after a line's end", () => {
  const filter = new OutputFilter(["secret"]);
  expect(filter.write(Buffer.alloc(1_000_000, "s")).length).toBe(1_000_000 - 5);
  expect(filter.write(Buffer.from("ecret\n")).toString()).toBe("ssss[MASKED]\n");
});
