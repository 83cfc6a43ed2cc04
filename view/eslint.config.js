"use strict";

const { configs } = require("@eslint/js");

module.exports = [
  configs.recommended,
  {
    // The page's files are plain scripts that share one scope. TypeScript checks the names in it.
    languageOptions: { sourceType: "script" },
    rules: {
      "no-undef": "off",
      "no-unused-vars": ["error", { vars: "local" }],
      eqeqeq: "error",
      "prefer-const": "error",
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({
          property,
          message: "Keep text text.",
        })),
      ],
    },
  },
];
