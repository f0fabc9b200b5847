import { setTimeout as sleep } from "node:timers/promises";
import { defineTask, inlinePool, runStream, transferring, WorkerCrashedError } from "allokit";
import { expect, test } from "vitest";
import { doubler, keeping, marked, readable, readables, writable } from "../fixtures/endings.js";
import { end, read } from "../fixtures/life.js";
import { deferred, range, rejectionOf } from "../helpers.ts";
import { ALL_POOLS, freshPath, poolOf, until } from "./pools.ts";

async function all(iterable) {
  const values = [];
  for await (const value of iterable) values.push(value);
  return values;
}

test.each(ALL_POOLS)(
  "on %s a marked part of a result arrives whole, and its buffer moves",
  async (_name, create) => {
    const pool = create({ threads: 1 });
    for (const how of ["plain", "frozen", "sealed", "frozen afterwards", "marked twice"]) {
      const result = await pool.run(marked, how);
      const left = await pool.run(marked, "what is left");
      expect([how, result, left]).toEqual([how, { list: [{ bytes: new Uint8Array([1, 2, 3]) }] }, 0]);
    }
  },
);

test.each(ALL_POOLS)("on %s a mark that was not sent ends with its run", async (_name, create) => {
  const pool = create({ threads: 1 });
  const readsOfOneResult = async () => {
    const before = await pool.run(keeping, "reads");
    await pool.run(keeping, "getter");
    return (await pool.run(keeping, "reads")) - before;
  };
  const usualReads = await readsOfOneResult();
  for (const how of ["mark", "mark and throw", "mark and return a function"]) {
    for (const next of ["whole", "part"]) {
      await pool.run(keeping, how).catch(() => {});
      // A mark that lived on would have every later result searched for it.
      expect(await readsOfOneResult()).toBe(usualReads);
      await pool.run(keeping, next);
      expect([how, next, await pool.run(keeping, "left")]).toEqual([how, next, 3]);
    }
  }
});

test("the end of one inline run leaves the marks of another that is still running", async () => {
  const [bytes, hasMarked, mayReturn] = [new Uint8Array(3), deferred(), deferred()];
  const slow = defineTask(import.meta.url, "slow", async () => {
    const result = [transferring({ bytes }, [bytes.buffer])];
    hasMarked.resolve();
    await mayReturn.promise;
    return result;
  });
  const run = inlinePool().run(slow);
  await hasMarked.promise;
  await inlinePool().run(keeping, "left");
  mayReturn.resolve();
  expect([await run, bytes.length]).toEqual([[{ bytes: new Uint8Array(3) }], 0]);
});

test("transferring returns the very object, even a frozen one, and refuses a third argument", () => {
  const frozen = Object.freeze({ bytes: new Uint8Array(1) });
  expect(transferring(frozen, [frozen.bytes.buffer])).toBe(frozen);
  expect(() => transferring({}, [], { copy: true })).toThrow(/transferring/);
});

test("an idle thread stays until each kind of stream is finished, and then ends", async () => {
  const file = freshPath();
  const pool = poolOf({ threads: 1, idleMs: 1 });
  const uses = [
    async () => {
      const stream = await pool.run(readable, 5);
      await sleep(30);
      expect(await all(stream)).toEqual(range(5));
    },
    async () => {
      const [first, { nested }] = await all(runStream(pool, readables, 5));
      await sleep(30);
      await first.cancel();
      expect(await all(nested.get("stream"))).toEqual(range(5));
    },
    async () => {
      const transform = await pool.run(doubler);
      await sleep(30);
      expect(await all(ReadableStream.from([1, 2]).pipeThrough(transform))).toEqual([2, 4]);
    },
    async () => ReadableStream.from("abcde").pipeTo(await pool.run(writable, file)),
  ];
  for (const use of uses) {
    await use();
    await until(() => pool.stats().threads === 0);
  }
  expect(read(file)).toBe("abcde");
});

test.each(["recycling", "disposal"])(
  "%s lets a stream finish before it closes what the thread opened",
  async (why) => {
    const pool = poolOf({ threads: 1, ...(why === "recycling" && { recycleAfter: 1 }) });
    const values = all(await pool.run(readable, 5));
    await (why === "disposal" ? pool.dispose() : pool.run(readable, 0).then(all));
    expect(await values).toEqual(range(5));
  },
);

test("a stream that nobody reads does not hold up disposal, and fails", async () => {
  const pool = poolOf();
  const stream = await pool.run(readable, 5);
  await pool.dispose();
  expect((await rejectionOf(all(stream))).message).toMatch(
    /ended before the stream did: the pool was disposed/,
  );
});

test("when a thread dies, every read and write of its streams fails, waiting or not", async () => {
  const pool = poolOf({ threads: 1 });
  const [source, sink, transform, unused] = await Promise.all([
    pool.run(readable, Infinity),
    pool.run(writable),
    pool.run(doubler),
    pool.run(doubler),
  ]);
  const writer = sink.getWriter();
  for (const chunk of "abcde") writer.write(chunk).catch(() => {});
  const waiting = [all(source), writer.closed, all(transform.readable)].map(rejectionOf);
  await rejectionOf(pool.run(end, "exit"));
  const later = [transform.writable.getWriter().write(1), all(unused.readable)].map(rejectionOf);
  for (const error of await Promise.all([...waiting, ...later])) {
    expect(error).toBeInstanceOf(WorkerCrashedError);
    expect(error.message).toMatch(/ended before the stream did: it exited with code 3/);
  }
});
