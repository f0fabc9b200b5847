import { buffer } from "node:stream/consumers";
import { expect, test } from "vitest";
import { budgetFaults, clientFaults, isIdle } from "../../build/bench/service/checks.js";
import { runLoad } from "../../build/bench/service/load.js";
import { KiB } from "../http/client.ts";
import { until } from "../workers/pools.ts";
import { shifted } from "./service-client.ts";
import { portOf, start } from "./service-process.ts";

const LOAD = { connections: 20, seconds: 0.5, bodyBytes: 128 * KiB, oversizedBytes: 1024 * KiB };

test("under ten times its capacity the service keeps every promise", async () => {
  const service = await start("--body=128KiB", "--memory=256KiB");
  const outcome = await runLoad({ ...LOAD, port: Number(new URL(service.url).port) });
  const stats = await until(() => service.stats().then((stats) => isIdle(stats) && stats));
  service.child.kill();
  await service.closed;
  expect([...clientFaults(outcome), ...budgetFaults(stats, service.output.stderr)]).toEqual([]);
  expect([Object.keys(outcome.statuses), stats.memory.peakBytes]).toEqual([["200"], 256 * KiB]);
});

test("the load notices one wrong byte in an answer", async () => {
  const port = await portOf(async (request, response) => {
    const body = await buffer(request).catch(() => Buffer.alloc(0));
    const answer = shifted(body, Number(request.url.split("=")[1]));
    answer[0] ^= 1;
    response.end(answer);
  });
  const outcome = await runLoad({ ...LOAD, port, connections: 1, bodyBytes: KiB, oversizedBytes: 2 * KiB });
  expect(clientFaults(outcome)).toContain("every 200 has the right bytes");
  expect(outcome.wrong).toBe(outcome.statuses[200] + (outcome.oversized[200] ?? 0));
});
