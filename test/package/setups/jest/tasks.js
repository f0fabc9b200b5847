const { defineTask } = require("allokit");

exports.double = defineTask(__filename, "double", (n) => n * 2);

exports.fail = defineTask(__filename, "fail", () => {
  throw new RangeError("out of range");
});
