// Exports any `stats()` to OpenTelemetry, by https://opentelemetry.io/docs/specs/semconv/general/metrics/.
import type { Meter, Observable } from "@opentelemetry/api";

const TOTALS = ["totalBytes", "allocations", "frees", "tasks", "messages", "failed", "completed", "restarts"];

/** The unit of a count names what is counted. The unit `1` is only for ratios. */
const UNITS = {
  By: /Bytes$/,
  "{block}": /^(liveBlocks|allocations|frees)$/,
  "{thread}": /threads$/i,
  "{restart}": /^restarts$/,
  "{task}": /^(tasks|queued|completed)$/,
  "{message}": /^messages$/,
};

/** A total only grows, so it has a rate. An amount in use can be summed over processes, and a peak cannot. */
function instrumentFor(meter: Meter, name: string, key: string): Observable {
  const unit = Object.entries(UNITS).find(([, keys]) => keys.test(key))?.[0] ?? "{call}";
  if (TOTALS.includes(key)) return meter.createObservableCounter(name, { unit });
  if (/^(peak|largest)/.test(key)) return meter.createObservableGauge(name, { unit });
  return meter.createObservableUpDownCounter(name, { unit });
}

/**
 * Exports each figure in `source.stats()`, read at each collection.
 *
 * @example observe(metrics.getMeter("app"), "app.memory", tracker);
 */
export function observe(meter: Meter, prefix: string, source: { stats(): object }): void {
  for (const key of Object.keys(source.stats())) {
    const name = `${prefix}.${key.replace(/[A-Z]/g, "_$&").toLowerCase()}`;
    instrumentFor(meter, name, key).addCallback((result) => {
      const value = Reflect.get(source.stats(), key);
      // A cap without `maxBytes` has infinite room.
      if (Number.isFinite(value)) result.observe(value);
    });
  }
}
