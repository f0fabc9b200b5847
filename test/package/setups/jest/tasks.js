const { defineTask } = require("allokit");

exports.double = defineTask(__filename, "double", (n) => n * 2);

exports.fail = defineTask(__filename, "fail", () => {
  throw new RangeError("out of range");
});

/** Takes up to 256 MiB, a little at a time. */
exports.hog = defineTask(__filename, "hog", async () => {
  const held = [];
  while (held.length < 256)
    held.push(await new Promise((resolve) => setTimeout(resolve, 5, Buffer.alloc(2 ** 20, 1))));
});
