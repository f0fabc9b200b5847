// Ten times as many clients as the cap holds. They send and read slowly, stall, and leave at every stage.
import { setTimeout as sleep } from "node:timers/promises";
import { freeListAllocator, inlinePool, trackingPool } from "allokit";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { nextTurn, range } from "../helpers.ts";
import { bytesOf, KiB, MiB } from "./client.ts";
import { ALL_KINDS, serve } from "./servers.ts";
import { callsWith, http1Client, serveWeb, WEB_KINDS } from "./web.ts";

const MAX_BODY = 200 * KiB;
/** Some replies are their body this many times over, which is more than a connection's buffers hold. */
const REPEATS = 30;
const CAP = 2 * MAX_BODY * (1 + REPEATS);
/** A request takes a quarter of the cap on average, or half if it is chunked. */
const CLIENTS = 40;
const ROUNDS = 4;
const STAGES = ["at once", "in the body", "after the body", "at the headers", "in the reply"];

function randomFrom(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  return (below) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * below);
  };
}

/** Shared memory that is overwritten as soon as it is freed. */
function poisoning() {
  const list = freeListAllocator(new Uint8Array(new SharedArrayBuffer(4 * CAP)));
  return {
    alloc: (...args) => list.alloc(...args),
    realloc: (...args) => list.realloc(...args),
    free: (block) => list.free(block.fill(0xee)),
  };
}

async function replyFor({ body, allocator, pool }, repeats) {
  await pool.run(echo, await nextTurn());
  return repeats === 1 ? body : allocator.alloc(Buffer, repeats * body.length, { zero: false }).fill(body);
}

async function start(kind, options) {
  if (ALL_KINDS.includes(kind)) {
    const handle = (scope, { headers }, response) => {
      // Without a type, Fastify sends a block of shared memory as JSON.
      response.setHeader("content-type", "application/octet-stream");
      return replyFor(scope, Number(headers.repeats));
    };
    const server = await serve(kind, { ...options, handle });
    return { ...server, ...callsWith(http1Client(server.url)) };
  }
  async function* halvesOf(block) {
    yield block.subarray(0, block.length >> 1);
    await nextTurn();
    yield block.subarray(block.length >> 1);
  }
  async function handle(scope, c) {
    const block = await replyFor(scope, Number(c.req.header("repeats")));
    return block.length % 3 === 0 ? new Response(ReadableStream.from(halvesOf(block))) : scope.respond(block);
  }
  return serveWeb(kind, { ...options, handle });
}

/** Makes one request, checks every byte that comes back, and says how it ended. */
async function visit(server, seed, stallMs) {
  const random = randomFrom(seed);
  const body = bytesOf(1 + random(MAX_BODY), seed);
  const repeats = random(4) === 0 ? REPEATS : 1;
  const expected = Buffer.alloc(repeats * body.length, body);
  const [leaveAt, stallAt] = [STAGES[random(2 * STAGES.length)], STAGES[random(4 * STAGES.length)]];
  const call = server.open({ length: random(4) === 0 ? undefined : body.length, headers: { repeats } });
  const leaves = async (stage) => {
    await sleep(stage === stallAt ? stallMs : random(4));
    if (stage === leaveAt) call.leave();
    return stage === leaveAt;
  };
  if (await leaves("at once")) return leaveAt;
  const cut = random(body.length);
  call.upload.write(body.subarray(0, cut));
  if (await leaves("in the body")) return leaveAt;
  call.upload.end(body.subarray(cut));
  if (await leaves("after the body")) return leaveAt;
  let received = 0;
  try {
    const response = await call.response;
    if (response.status !== 200) {
      call.leave();
      return String(response.status);
    }
    if (await leaves("at the headers")) return leaveAt;
    for await (const piece of response.body) {
      if (!piece.equals(expected.subarray(received, received + piece.length))) return "wrong bytes";
      if (received === 0 && (await leaves("in the reply"))) return leaveAt;
      if (received % MiB > (received + piece.length) % MiB) await sleep(2);
      received += piece.length;
    }
  } catch {
    // The count of bytes decides, since Node's HTTP/2 client may report an error after a whole reply.
  }
  return received === expected.length ? "whole" : "cut off";
}

describe.each([...ALL_KINDS, ...WEB_KINDS])(
  "on %s, each reply has its own bytes and the cap empties",
  (kind) => {
    async function stress(firstSeed, timeoutMs, stallMs) {
      const log = vi.spyOn(console, "error").mockImplementation(() => {});
      onTestFinished(() => log.mockRestore());
      const pool = trackingPool(inlinePool());
      const server = await start(kind, {
        root: poisoning(),
        cap: { maxBytes: CAP },
        pool,
        maxBodyBytes: MAX_BODY,
        scratchBytes: (bodyBytes) => REPEATS * bodyBytes,
        maxWaitMs: 10 * timeoutMs,
        bodyTimeoutMs: timeoutMs,
        sendTimeoutMs: timeoutMs,
      });
      const outcomes = new Set();
      let mostWaiting = 0;
      const clients = range(CLIENTS).map(async (client) => {
        for (const round of range(ROUNDS)) {
          outcomes.add(await visit(server, firstSeed + round * CLIENTS + client, stallMs));
          mostWaiting = Math.max(mostWaiting, server.memory.reservations().waiting);
        }
      });
      await Promise.all(clients);
      await server.idle();
      expect([mostWaiting > 0, pool.stats().pending]).toEqual([true, 0]);
      expect(server.errors.filter(({ statusCode, code }) => !statusCode && code !== "ERR_DISPOSED")).toEqual(
        [],
      );
      return outcomes;
    }

    test("with no timeouts, every client that stays is served", async () => {
      expect(await stress(0, Infinity, 30)).toEqual(new Set([...STAGES, "whole"]));
    });

    test("with timeouts that race the clients", async () => {
      const allowed = [...STAGES, "whole", "cut off", "408", "503"];
      expect([...(await stress(1000, 40, 50))].filter((outcome) => !allowed.includes(outcome))).toEqual([]);
    });
  },
);
