const { defineTask, workerPool } = require("allokit");

workerPool()
  .run(
    defineTask("tasks.ts", "double", () => {}),
    21,
  )
  .catch((error) => console.log(error.message));
