// ESLint's recommended rules, for the pages' scripts, the browser tests and the benchmarks' players.

import { createRequire } from "node:module";

const require = createRequire(new URL("../target/tools/lint/", import.meta.url));
const globals = require("globals");

export default [
  require("@eslint/js").configs.recommended,
  { languageOptions: { globals: globals.browser }, rules: { eqeqeq: "error", "prefer-const": ["error", { destructuring: "all" }] } },
  { files: ["tests/**", "benches/**/*.mjs"], languageOptions: { globals: globals.node } },
];
