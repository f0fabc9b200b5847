import { once } from "node:events";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { freeListAllocator, trackingPool } from "allokit";
import { describe, expect, test } from "vitest";
import { hold, nap } from "../fixtures/tasks.js";
import { deferred, nextTurn, range } from "../helpers.ts";
import { cells, poolOf, until } from "../workers/pools.ts";
import { bytesOf, KiB, MiB } from "./client.ts";
import { ALL_KINDS, head, KINDS, serve } from "./servers.ts";

/** More than the buffers of a loopback connection hold. */
const LARGE = 24 * MiB;
const LEFT = { code: "ERR_DISPOSED", statusCode: 499 };

describe.each(ALL_KINDS)("on %s, nothing stays held for", (kind) => {
  test("a client that leaves before admit is called", async () => {
    const server = await serve(kind, { before: ({ socket }) => new Promise((go) => socket.on("close", go)) });
    server.socket().end(head(3));
    await until(() => server.errors.length > 0);
    expect([server.errors, server.heldBytes()]).toMatchObject([[LEFT], 0]);
  });

  test("a client that leaves while it waits", async () => {
    const server = await serve(kind);
    using _blocker = await server.memory.reserve("4 MiB");
    const client = server.declare(MiB);
    await server.waiting(1);
    client.destroy();
    await server.waiting(0);
    await until(() => server.errors.length > 0);
    expect(server.errors).toMatchObject([LEFT]);
  });

  test("a client that leaves unseen, behind a part of its body", async () => {
    const server = await serve(kind);
    const blocker = await server.memory.reserve("4 MiB");
    const socket = server.socket();
    socket.write(head(MiB) + "a".repeat(300 * KiB), () => socket.destroy());
    await Promise.all([server.waiting(1), once(socket, "close")]);
    blocker.dispose();
    await until(() => server.errors.length > 0);
    expect([server.errors, server.heldBytes()]).toMatchObject([[LEFT], 0]);
  });

  test("a client that leaves while it uploads", async () => {
    const server = await serve(kind);
    const client = server.declare(MiB);
    client.write(bytesOf(1000));
    await server.holding(MiB + 64 * KiB);
    client.destroy();
    await until(() => server.errors.length > 0);
    expect([server.errors, server.heldBytes()]).toMatchObject([[LEFT], 0]);
  });

  test("a client that leaves after a response that was sent while its body was read", async () => {
    const responses = [];
    const server = await serve(kind, {
      before: (_, response) => responses.push(response),
      bodyTimeoutMs: Infinity,
    });
    const socket = server.socket();
    socket.write(`${head(100)}a`);
    await until(() => server.tracker.stats().liveBytes === 100);
    responses[0].end("too late");
    await once(socket, "data");
    socket.destroy();
    await server.idle();
    await until(() => server.errors.length > 0);
    expect(server.errors).toMatchObject([LEFT]);
  });

  test("a request that is answered while it waits, since Node drops its body", async () => {
    const responses = [];
    const server = await serve(kind, {
      before: (_, response) => responses.push(response),
      maxWaitMs: Infinity,
    });
    using _blocker = await server.memory.reserve("4 MiB");
    server.socket().write(`${head(3)}abc`);
    await server.waiting(1);
    responses[0].end("too late");
    await until(() => server.errors.length > 0);
    expect(server.errors).toMatchObject([{ ...LEFT, message: expect.stringMatching(/response was sent/) }]);
    expect(server.memory.reservations().waiting).toBe(0);
  });

  test("a client that leaves during its tasks, those of pipelined requests too", async () => {
    const pool = trackingPool(poolOf({ threads: 1 }));
    const signals = [];
    const handle = (scope) => signals.push(scope.signal) && scope.pool.run(nap, 60_000);
    const server = await serve(kind, { pool, handle });
    const socket = server.socket();
    socket.write(`${head(3)}abc`.repeat(15));
    await until(() => pool.stats().pending === 15);
    socket.destroy();
    await server.idle();
    expect(pool.stats()).toMatchObject({ pending: 0, failed: 15 });
    expect(signals.map(({ reason }) => reason)).toMatchObject(Array(15).fill(LEFT));
  });

  test("a handler that throws, once the task that it left running has stopped", async () => {
    const cell = cells(2);
    const server = await serve(kind, {
      pool: poolOf({ threads: 1, graceMs: 20_000 }),
      async handle({ allocator, pool }) {
        allocator.alloc(Uint8Array, 10);
        pool.run(hold, cell);
        await until(() => Atomics.load(cell, 0) === 1);
        throw new Error("broken");
      },
    });
    expect((await server.post(bytesOf(10))).status).toBe(500);
    await nextTurn();
    expect(server.tracker.stats().liveBytes).toBe(64 * KiB + 10);
    Atomics.store(cell, 1, 1);
    Atomics.notify(cell, 1);
    await server.idle();
  });

  test.each([
    ["after the scope's end", (block) => block],
    ["inside the scope", (block, response) => pipeline(Readable.from([block, block]), response)],
  ])("a client that never reads what is sent %s", async (_when, send) => {
    const signal = deferred();
    const server = await serve(kind, {
      cap: { maxBytes: LARGE },
      scratchBytes: LARGE,
      sendTimeoutMs: 60,
      handle(scope, _request, response) {
        signal.resolve(scope.signal);
        return send(scope.allocator.alloc(Buffer, LARGE), response);
      },
    });
    server.socket().write(head(0));
    await once(await signal.promise, "abort");
    await server.idle();
    expect(server.tracker.stats().peakBytes).toBe(LARGE);
  });
});

describe.each(KINDS)("on %s", (kind) => {
  test("a handler that is slower than sendTimeoutMs is not cut off", async () => {
    const server = await serve(kind, { sendTimeoutMs: 20, handle: () => sleep(100, "late") });
    expect(String((await server.post(bytesOf(1))).body)).toBe("late");
  });

  test.each([
    ["its body", { maxBodyBytes: LARGE, scratchBytes: 0 }, (seed) => bytesOf(LARGE, seed)],
    [
      "scratch memory",
      {
        scratchBytes: LARGE,
        handle: ({ allocator, body }) => allocator.alloc(Buffer, LARGE, { zero: false }).fill(body),
      },
      (seed) => bytesOf(257, seed),
    ],
  ])("a slow reader's reply out of %s never has another request's bytes", async (_what, options, bodyFor) => {
    const maxBytes = 2 * LARGE + KiB;
    const root = freeListAllocator(new Uint8Array(maxBytes + KiB));
    const server = await serve(kind, { root, cap: { maxBytes }, ...options });
    const [slow] = await once(server.declare(bodyFor(0).length).end(bodyFor(0)), "response");
    for (const seed of range(2).map((index) => index + 1)) {
      expect((await server.post(bodyFor(seed))).body.equals(bytesOf(LARGE, seed))).toBe(true);
    }
    expect(server.heldBytes()).toBeGreaterThanOrEqual(LARGE);
    expect((await buffer(slow)).equals(bytesOf(LARGE))).toBe(true);
  });
});
