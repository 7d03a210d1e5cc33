import fc from "fast-check";
import { expect, test } from "vitest";
import { alternatives, anyCase, anyRepositoryCase, compilePatterns, exact } from "../../src/policy/pattern";
import { RUNS } from "../support";

test.each([
  ["acme/*", "acme/.github", true],
  ["acme/*", "acme/a/b", false],
  ["acme/*", "acme-evil/a", false],
  ["dependabot[bot]", "dependabot[bot]", true],
  ["dependabot[bot]", "dependabotb", false],
  ["*[bot]", "renovate[bot]", true],
  ["*[bot]", "renovateb", false],
  ["a?c*", "abc", false],
  ["#x*", "#x1", true],
  ["+(a|b)*", "a", false],
  ["a\\*", "a\\b", true],
  ["v{1..3}", "v2", false],
  ["v{1..3}", "v{1..3}", true],
  ["{a}", "{a}", true],
  ["${a,b}", "$b", true],
  ["{a,b{c,d}}", "bd", true],
  ["x{,y}", "x", true],
  ["refs/heads/**", "refs/heads/a/b", true],
  ["refs/heads/**", "refs/heads", false],
  ["refs/heads/rel**", "refs/heads/release/1/x", true],
  ["refs/heads/rel***", "refs/heads/release/1", true],
  ["a/**/b", "a/b", true],
  ["**fix", "a/b/hotfix", true],
  ["**", "../.", true],
  ["prod*", "prod/", false],
  ["a/*/b", "a//b", true],
])("%s against %s is %s", (pattern, value, matches) => {
  expect(compilePatterns([pattern], exact)(value)).toBe(matches);
});

test("!pattern takes away, wherever it stands and in any spelling", () => {
  const matcher = compilePatterns(["!ACME/{x,y}*", "acme/*"], anyCase);
  expect(["Acme/app", "acme/X1", "acme/y", "other/app"].map((value) => matcher(value))).toEqual([
    true,
    false,
    false,
    false,
  ]);
  expect(matcher("acme/app", "acme/x")).toBe(false);
  expect(matcher("other/app", "acme/app")).toBe(true);
});

test("only the repository's case is ignored in a path", () => {
  expect(anyRepositoryCase("Acme/App/.github/workflows/X.yml@refs/heads/Main")).toBe(
    "acme/app/.github/workflows/X.yml@refs/heads/Main",
  );
  expect(anyRepositoryCase("Acme/Tool@V1")).toBe("acme/tool@V1");
  expect(anyRepositoryCase("**/X.yml")).toBe("**/X.yml");
  expect(anyRepositoryCase("Build.yml")).toBe("Build.yml");
});

test("braces expand to 256 alternatives and no more", () => {
  expect(alternatives("{a,b}".repeat(8))).toHaveLength(256);
  expect(() => alternatives("{a,b}".repeat(9))).toThrow("the pattern is past the limit of 256");
  expect(() => alternatives("{a,b}".repeat(8) + "x**")).toThrow("the pattern is past the limit of 256");
});

test("* agrees with a regular expression, and every other character is itself", () => {
  const text = (extra) =>
    fc
      .array(fc.constantFrom(..."ab/.[]?\\#+(@|$^-\n ", ...extra), { maxLength: 6 })
      .map((chars) => chars.join(""));
  const patterns = text("**").filter((pattern) => !pattern.includes("**"));
  fc.assert(
    fc.property(patterns, text(""), text(""), (pattern, filler, other) => {
      const reference = new RegExp(`^${pattern.replace(/[^\w*]/g, "\\$&").replaceAll("*", "[^/]*")}$`);
      for (const value of [pattern.replaceAll("*", () => filler), other])
        expect(compilePatterns([pattern], exact)(value)).toBe(reference.test(value));
    }),
    RUNS,
  );
});
