import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { files: ["**/*.mjs", "tests/**"], languageOptions: { globals: globals.node } },
  // Browser tests hold functions that run in the page.
  { files: ["**/*.js", "tests/**"], languageOptions: { globals: globals.browser } },
  { files: ["**/harness.js"], languageOptions: { sourceType: "script" } },
];
