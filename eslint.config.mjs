import js from "@eslint/js";
import globals from "globals";
import ts from "typescript-eslint";

// What each part of src/ may import, besides the plain files at its top. docs/code.md draws the same map.
const MAY_IMPORT = {
  net: [],
  secrets: ["stores"],
  policy: ["secrets"],
  identity: ["net", "policy"],
  stores: ["net", "policy", "secrets", "identity"],
  checks: ["policy", "stores"],
  report: ["net", "policy", "checks"],
  steps: ["stores"],
  pipeline: ["net", "policy", "secrets", "identity", "stores", "checks", "report"],
  github: ["policy", "identity", "stores", "checks", "pipeline", "guard"],
  gitlab: ["net", "policy", "identity", "stores", "checks", "pipeline", "guard"],
  youshallnotpass: ["policy", "secrets", "stores", "checks", "report"],
  admin: ["policy", "secrets", "identity", "stores", "checks", "report", "github"],
  launch: ["github", "main"],
};
const PARTS = [...Object.keys(MAY_IMPORT), "cli", "guard", "main"];

function importsOf(part, allowed) {
  const banned = PARTS.filter((other) => other !== part && !allowed.includes(other)).join("|");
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
);
