import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { root } from "../helpers.ts";

test("the tour ends quietly when its reader leaves early, as `head` does", async () => {
  const tour = spawn(process.execPath, ["build/examples/main.js"], { cwd: root, timeout: 25_000 });
  tour.stdout.destroy();
  const [stderr, [code]] = await Promise.all([text(tour.stderr), once(tour, "close")]);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
});
