import js from "@eslint/js";
import globals from "globals";
import ts from "typescript-eslint";

// The parts of src/ from the bottom up, each with what it may import besides base/ and job.ts.
// docs/code.md draws the same map.
const MAY_IMPORT = {
  net: [],
  secrets: [],
  policy: ["secrets"],
  identity: ["net", "policy"],
  stores: ["net", "policy", "secrets", "identity"],
  checks: ["policy", "stores"],
  report: ["net", "policy", "checks"],
  steps: ["policy", "secrets", "identity", "stores"],
  pipeline: ["net", "policy", "secrets", "identity", "stores", "checks", "report", "platform"],
  github: ["policy", "identity", "stores", "checks", "platform", "pipeline", "guard"],
  gitlab: ["net", "policy", "identity", "stores", "checks", "platform", "pipeline", "guard"],
  youshallnotpass: ["policy", "secrets", "stores", "checks", "report"],
  admin: ["policy", "secrets", "identity", "stores", "checks", "report", "pipeline", "github", "gitlab"],
  launch: ["github", "cli"],
};
const PARTS = [...Object.keys(MAY_IMPORT), "cli", "guard", "platform"];

function importsOf(part, allowed, parts = PARTS) {
  const banned = parts.filter((other) => other !== part && !allowed.includes(other)).join("|");
  const message = `${part}/ may not import this. See docs/code.md.`;
  const selector = `:matches(ImportDeclaration, ImportExpression, ExportNamedDeclaration)[source.value=/^(\\.\\.\\W)+(${banned})(\\W|$)/]`;
  return { files: [`src/${part}/**`], rules: { "no-restricted-syntax": ["error", { selector, message }] } };
}

export default ts.config(
  { ignores: ["hook/dist", ".tools", ".stryker-tmp", "reports"] },
  js.configs.recommended,
  ts.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      "no-control-regex": "off",
      "@typescript-eslint/no-unused-vars": ["error", { argsIgnorePattern: "^_" }],
    },
  },
  {
    files: ["src/**"],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
      "@typescript-eslint/no-floating-promises": "error",
      "@typescript-eslint/no-misused-promises": ["error", { checksConditionals: true }],
      "@typescript-eslint/no-unsafe-return": "error",
      "@typescript-eslint/no-unsafe-member-access": "error",
    },
  },
  ...Object.entries(MAY_IMPORT).map(([part, allowed]) => importsOf(part, allowed)),
  importsOf("base", [], [...PARTS, "job"]),
);
