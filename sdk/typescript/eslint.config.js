import js from "@eslint/js";
import { defineConfig, globalIgnores } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";

export default defineConfig(
  globalIgnores(["dist", "build"]),
  js.configs.recommended,
  {
    files: ["**/*.{ts,cts}"],
    extends: [typescript.configs.strictTypeChecked, typescript.configs.stylisticTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      "@typescript-eslint/no-confusing-void-expression": ["error", { ignoreArrowShorthand: true }],
      "@typescript-eslint/restrict-template-expressions": ["error", { allowNumber: true }],
      // An empty environment variable counts as unset.
      "@typescript-eslint/prefer-nullish-coalescing": ["error", { ignorePrimitives: { string: true } }],
      "@typescript-eslint/no-floating-promises": [
        "error",
        { allowForKnownSafeCalls: [{ from: "package", package: "node:test", name: "test" }] },
      ],
    },
  },
  {
    // The interpreter's driver, which runs in the guest on Node 16 or later.
    files: ["internal/guest/interpreter/drivers/*.js"],
    languageOptions: { sourceType: "commonjs", ecmaVersion: 2022, globals: globals.node },
  },
  { files: ["test/sdk/e2b/*.mjs"], languageOptions: { globals: globals.node } },
  { files: ["internal/server/console/**/*.js"], languageOptions: { globals: globals.browser } },
  // Parts of these tests run in the page.
  { files: ["test/console/**/*.js"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
);
