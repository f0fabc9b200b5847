/**
 * A collection has only private fields, so a structured clone of one would silently be `{}`. With this symbol as a
 * public field the clone fails, and its error quotes the description.
 */
export const NOT_CLONEABLE: symbol = /* @__PURE__ */ Symbol(
  "an allokit collection: send toBlocks() or items instead",
);
