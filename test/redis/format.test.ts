// The samples are what releases have stored. Add one for a new version, and never change one.
import { deepStrictEqual } from "node:assert";
import { readFileSync } from "node:fs";
import { cappedPool, defineTask, inlinePool, OutOfMemoryError } from "allokit";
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
  async function resultOf(data, fn, pool = inlinePool()) {
    const queue = unique();
    const jobs = new Queue(queue, bullOptions());
    onTestFinished(() => jobs.close());
    const { id } = await jobs.add("sample", data);
    const tasks = [defineTask(import.meta.url, "sample", fn)];
    await owned(serveTasks({ url: redis.url, queue, tasks, pool }));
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

  const upload = () => ({ name: "upload", bytes: Buffer.from("hi") });

  test("only a job with maxMemoryBytes is version 2, which a server of version 1 does not read", async () => {
    const jobs = [];
    const pool = await poolAnsweredBy(({ data }) => jobs.push(data) && { v: 1, value: null });
    await pool.run(echo, upload(), { ...limits, maxMemoryBytes: "64 MiB" });
    await cappedPool(pool, { maxMemoryBytes: 1e8 }).run(echo, 1);
    await pool.run(echo, 1, { maxMemoryBytes: Infinity });
    deepStrictEqual(jobs, [
      sample("job-v2"),
      { v: 2, input: 1, maxMemoryBytes: 1e8, maxPayloadBytes: 8 * 1024 ** 2 },
      { v: 1, input: 1, maxPayloadBytes: 8 * 1024 ** 2 },
    ]);
  });

  test("a server gives its pool the limits of version 2, and names no such option for version 1", async () => {
    const calls = [];
    const pool = { concurrency: 1, run: async (_, input, options) => calls.push([input, options]) };
    deepStrictEqual(await resultOf(sample("job-v2"), () => {}, pool), { v: 1, value: 1 });
    await resultOf(sample("job-v1"), () => {}, pool);
    const signal = expect.any(AbortSignal);
    expect(calls[0]).toEqual([upload(), { ...limits, maxMemoryBytes: 64 * 1024 ** 2, signal }]);
    expect(calls[1][1]).toStrictEqual({ ...limits, signal });
  });

  test("a job of version 2 without its limit does not run, and no result has that version", async () => {
    const failure = await resultOf({ ...sample("job-v2"), maxMemoryBytes: null }, () => "it ran");
    const results = [failure, { v: 2, value: 1 }];
    const pool = await poolAnsweredBy(() => results.shift());
    await expect(pool.run(echo)).rejects.toThrow(/cannot be decoded: maxMemoryBytes/);
    await expect(pool.run(echo)).rejects.toThrow(/version 2, and this release reads up to 1/);
  });

  test("a job lies in Redis as BullMQ would have put it, also in a paused queue", async () => {
    const queue = unique();
    const jobs = new Queue(queue, bullOptions());
    onTestFinished(() => jobs.close());
    await jobs.pause();
    const unclaimed = { age: 3600 };
    await jobs.add("echo", sample("job-v1"), {
      attempts: 2,
      removeOnComplete: unclaimed,
      removeOnFail: unclaimed,
    });
    const pool = await owned(redisPool({ url: redis.url, queue, attempts: 2 }));
    const run = pool.run(echo, everyKind(), limits);
    await eventually(() => jobs.count()).toBe(2);
    const stored = (await jobs.getWaiting()).map((job) => ({ ...job.asJSON(), id: 0, timestamp: 0 }));
    expect(stored[0]).toEqual(stored[1]);
    await jobs.resume();
    await owned(serveTasks({ url: redis.url, queue, tasks: [echo], pool: inlinePool() }));
    expectEveryKind(await run);
  });

  test.each([
    [undefined, "wait"],
    ["bullmq:10.0.0", "wait"],
    ["bullmq:5.64.0", "paused"],
    ["bullmq-pro:7.0.0", "paused"],
    ["", "paused"],
  ])("runs for a paused, empty queue go where version %j looks: %s", async (version, list) => {
    const queue = unique();
    const jobs = new Queue(queue, bullOptions());
    onTestFinished(() => jobs.close());
    await jobs.pause();
    await eventually(() => jobs.getVersion()).toMatch(/^bullmq:/);
    if (version === "") await redis.client.hdel(jobs.toKey("meta"), "version");
    else if (version) await redis.client.hset(jobs.toKey("meta"), "version", version);
    const pool = await owned(redisPool({ url: redis.url, queue }));
    const runs = [];
    for (const count of [1, 2]) {
      runs.push(pool.run(echo, count));
      await eventually(() => redis.client.llen(jobs.toKey(list))).toBe(count);
    }
    if (list === "wait") expect([await jobs.count(), (await jobs.getJobs()).length]).toEqual([2, 2]);
    await owned(serveTasks({ url: redis.url, queue, tasks: [echo], pool: inlinePool() }));
    await jobs.resume();
    expect(await Promise.all(runs)).toEqual([1, 2]);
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
    [3, "0", /format version 3.*Upgrade allokit/],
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
