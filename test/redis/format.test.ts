// The samples are what releases have stored. Add one for a new version, and never change one.
import { deepStrictEqual } from "node:assert";
import { readFileSync } from "node:fs";
import { defineTask, inlinePool, OutOfMemoryError } from "allokit";
import { redisChannel, redisPool, redisReceiver, serveTasks } from "allokit/redis";
import { Queue, Worker } from "bullmq";
import { expect, onTestFinished, test } from "vitest";
import { anyValues } from "../fixtures/any-values.ts";
import { echo } from "../fixtures/tasks.js";
import { rejectionOf } from "../helpers.ts";
import { everyKind, sampleError } from "./fixtures/values.js";
import { describeRedis, eventually, owned, unique } from "./redis.ts";

const sample = (name) => JSON.parse(readFileSync(new URL(`./samples/${name}.json`, import.meta.url), "utf8"));
const limits = { timeoutMs: 20_000, maxBytes: 4096 };

function expectEveryKind(value) {
  deepStrictEqual(value, everyKind());
  const [, , set, map, error] = value.builtIns;
  const [ints, view, buffer] = value.views;
  for (const same of [...set, ...map.keys(), error.cause]) expect(same).toBe(value.shared);
  expect(map.get(value.shared)).toBe(map);
  for (const same of [ints.buffer, view.buffer]) expect(same).toBe(buffer);
  expect([error.stack, value.proto.polluted]).toEqual(["RangeError: inner", undefined]);
}

describeRedis("the stored formats", (redis) => {
  const bullOptions = () => ({ connection: { host: "127.0.0.1", port: redis.port }, prefix: "allokit" });

  /** Stores a job as another release's pool would have, and returns the result that a server stores. */
  async function resultOf(data, fn) {
    const queue = unique();
    const jobs = new Queue(queue, bullOptions());
    onTestFinished(() => jobs.close());
    const { id } = await jobs.add("sample", data);
    const tasks = [defineTask(import.meta.url, "sample", fn)];
    await owned(serveTasks({ url: redis.url, queue, tasks, pool: inlinePool() }));
    await eventually(() => jobs.getJobState(id)).toBe("completed");
    return (await jobs.getJob(id)).returnvalue;
  }

  /** A pool whose jobs are answered as another release's server would. */
  function poolAnsweredBy(answer) {
    const queue = unique();
    const worker = new Worker(queue, async (job) => answer(job, worker), bullOptions());
    onTestFinished(() => worker.close());
    return owned(redisPool({ url: redis.url, queue }));
  }

  /** A receiver of a stream that already holds these entries. */
  async function receiverOf(entries, onError) {
    const stream = unique();
    for (const fields of entries) await redis.client.xadd(stream, "*", ...Object.entries(fields).flat());
    return owned(redisReceiver({ url: redis.url, stream, group: "g", onError }));
  }

  test("a server runs the job of version 1, within its limits, and stores the same result", async () => {
    const seen = {};
    const result = await resultOf(sample("job-v1"), (input, { allocator }) => {
      seen.input = input;
      expect(() => allocator.alloc(Uint8Array, limits.maxBytes + 1)).toThrow(OutOfMemoryError);
      return input;
    });
    expectEveryKind(seen.input);
    deepStrictEqual(result, sample("result-v1"));
  });

  test("a server stores the error of version 1", async () => {
    const result = await resultOf(sample("job-v1"), () => Promise.reject(sampleError()));
    deepStrictEqual(result, sample("error-v1"));
  });

  test("a pool stores the job of version 1, and reads its result", async () => {
    const jobs = [];
    const pool = await poolAnsweredBy((job) => jobs.push(job) && sample("result-v1"));
    expectEveryKind(await pool.run(echo, everyKind(), limits));
    deepStrictEqual([jobs[0].name, jobs[0].data], ["echo", sample("job-v1")]);
  });

  test("a pool reads a result of version 1 that is stored apart", async () => {
    const pool = await poolAnsweredBy(async ({ id }, worker) => {
      await redis.client.hset(worker.toKey(id), "allokit.result", JSON.stringify(sample("result-v1")));
      return { v: 1, apart: true };
    });
    expectEveryKind(await pool.run(echo));
  });

  test("a pool reads the error of version 1", async () => {
    const error = await rejectionOf((await poolAnsweredBy(() => sample("error-v1"))).run(echo));
    expect(error).toBeInstanceOf(OutOfMemoryError);
    expect(error).toMatchObject({ stack: "OutOfMemoryError: refused", budget: "scratch", requested: 9 });
    expect(error.cause).toBeInstanceOf(AggregateError);
    expect(error.cause.errors).toStrictEqual([new TypeError("first"), 7]);
  });

  test("a receiver reads the entry of version 1, and a channel stores the same", async () => {
    expectEveryKind(await (await receiverOf([sample("entry-v1")])).receive());
    const stream = unique();
    await (await owned(redisChannel({ url: redis.url, stream })))(everyKind());
    const [[, fields]] = await redis.client.xrange(stream, "-", "+");
    expect(fields).toEqual(Object.entries(sample("entry-v1")).flat());
  });

  const damaged = [
    [2, "0", /format version 2.*Upgrade allokit/],
    ["x", "0", /allokit did not write it/],
    [1, '["Function","x"]', /a known tag/],
    [1, '["ref",0]', /an earlier object/],
    [1, '["Map",1]', /a value for each key/],
    [1, '["ArrayBuffer","!!!!"]', /base64/],
    [1, '["Int32Array",["ArrayBuffer","AQ=="]]', /multiple of 4/],
  ];

  test.each(damaged)("version %s of %s is refused as a job, a result and an entry", async (v, text, why) => {
    const json = JSON.parse(text);
    const failure = await resultOf({ ...sample("job-v1"), v, input: json }, () => "it ran");
    const results = [failure, { v, value: json }];
    const pool = await poolAnsweredBy(() => results.shift());
    const errors = [await rejectionOf(pool.run(echo)), await rejectionOf(pool.run(echo))];
    const entries = [
      { v, message: text },
      { v: 1, message: '"next"' },
    ];
    expect(await (await receiverOf(entries, (error) => errors.push(error))).receive()).toBe("next");
    const refusal = expect.objectContaining({
      code: "ERR_DELIVERY_FAILED",
      message: expect.stringMatching(why),
    });
    expect(errors).toEqual([refusal, refusal, refusal]);
  });

  test("any value arrives as structuredClone would give it", async () => {
    const values = anyValues(1000);
    const options = { url: redis.url, stream: unique() };
    const send = await owned(redisChannel(options));
    const receiver = await owned(redisReceiver({ ...options, group: "g" }));
    await Promise.all(values.map((value) => send(value)));
    for (const value of values) deepStrictEqual(await receiver.receive(), structuredClone(value));
  });
});
