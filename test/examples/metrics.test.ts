import {
  AggregationTemporality,
  InMemoryMetricExporter,
  MeterProvider,
  PeriodicExportingMetricReader,
} from "@opentelemetry/sdk-metrics";
import { cappedAllocator, heapAllocator, trackingAllocator, workerPool } from "allokit";
import { expect, test } from "vitest";
import { observe } from "../../examples/metrics.ts";

test("each figure gets its kind of instrument and its unit, and an infinite one is left out", async () => {
  const exporter = new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE);
  const provider = new MeterProvider({ readers: [new PeriodicExportingMetricReader({ exporter })] });
  const meter = provider.getMeter("app");
  const memory = trackingAllocator(heapAllocator());
  await using threads = workerPool();
  observe(meter, "memory", memory);
  observe(meter, "threads", threads);
  observe(meter, "cap", cappedAllocator(memory, { maxAllocations: 1 }));

  memory.free(memory.alloc(Uint8Array, 4096));
  memory.alloc(Uint8Array, 1024);
  await provider.forceFlush();
  const [{ metrics }] = exporter.getMetrics()[0].scopeMetrics;
  await provider.shutdown();

  const lines = metrics.map(({ descriptor: { name, unit }, dataPoints, isMonotonic }) => {
    const kind = { true: "counter", false: "up-down counter", undefined: "gauge" }[isMonotonic];
    return `${name}: ${dataPoints[0].value} ${unit}, ${kind}`;
  });
  expect(lines).toContain("memory.live_bytes: 1024 By, up-down counter");
  expect(lines).toContain("memory.peak_bytes: 4096 By, gauge");
  expect(lines).toContain("memory.allocations: 2 {block}, counter");
  expect(lines).toContain("threads.restarts: 0 {restart}, counter");
  expect(lines.filter((line) => line.startsWith("cap."))).toEqual([
    "cap.live_bytes: 0 By, up-down counter",
    "cap.peak_bytes: 0 By, gauge",
  ]);
});
