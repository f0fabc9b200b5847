// Each test here fails, but for the tidy one.
const { withResources } = require("allokit/jest");
const { double } = require("./tasks.js");

function forgetsToFree({ allocator }) {
  allocator.alloc(Uint8Array, 7);
}

test("leaks a block", withResources(forgetsToFree));

test(
  "leaks a run",
  withResources(({ pool }) => void pool.run(double, 1)),
);

test(
  "fails first",
  withResources((resources) => {
    forgetsToFree(resources);
    throw new Error("its own failure");
  }),
);

test.concurrent.each(["tidy", "untidy"])(
  "%s",
  withResources(async ({ allocator, pool }, name) => {
    const block = allocator.alloc(Uint8Array, 4);
    await pool.run(double, 1);
    if (name === "tidy") allocator.free(block);
  }),
);
