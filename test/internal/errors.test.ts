import * as allokit from "allokit";
import { expect, test } from "vitest";
import { here, thrownBy } from "../helpers.ts";

const { AllokitError, ArrayList, cappedAllocator, defer, heapAllocator, trackingAllocator } = allokit;

test.each(
  Object.entries({
    OutOfMemoryError: "ERR_OUT_OF_MEMORY",
    BudgetExceededError: "ERR_BUDGET_EXCEEDED",
    LeakError: "ERR_LEAK",
    InvalidFreeError: "ERR_INVALID_FREE",
    MemoryCorruptedError: "ERR_MEMORY_CORRUPTED",
    DisposedError: "ERR_DISPOSED",
    TaskTimeoutError: "ERR_TASK_TIMEOUT",
    TaskLoadError: "ERR_TASK_LOAD",
    WorkerCrashedError: "ERR_WORKER_CRASHED",
    ChannelClosedError: "ERR_CHANNEL_CLOSED",
    DeliveryError: "ERR_DELIVERY_FAILED",
    FailureSweepError: "ERR_FAILURE_SWEEP",
    WiringError: "ERR_WIRING",
  }),
)("%s has the code %s", (name, code) => {
  const error = new (Reflect.get(allokit, name))("text", { cause: 1 });
  expect(error).toBeInstanceOf(AllokitError);
  expect(error).toMatchObject({ name, code, message: "text", cause: 1 });
  expect(error.stack).toMatch(new RegExp(`^${name}: text\\n`));
});

test("an error's stack starts at the user's line, however many wrappers lie between", () => {
  let memory = cappedAllocator(heapAllocator(), { maxBytes: 0 });
  for (let depth = 0; depth < 5; depth++) memory = trackingAllocator(memory);
  const list = new ArrayList(memory, Int32Array);
  const [error, line] = [thrownBy(() => list.append(1)), here()];
  expect(error.stack.split("\n")[1]).toContain(line);
});

test("defer runs once, and not after cancel", () => {
  const calls = [];
  {
    using first = defer(() => calls.push("first"));
    using second = defer(() => calls.push("second"));
    using _third = defer(() => calls.push("third"));
    first.dispose();
    second.cancel();
  }
  expect(calls).toEqual(["first", "third"]);
});
