import { watchAbort } from "../../internal/calls/abort.ts";
import { after, nowMs } from "../../platform/clock.ts";
import type { Delivery } from "../../pool/delivery.ts";
import type { RunSettings } from "../../pool/pool.ts";
import { type RunReport, sendReport } from "../../pool/report.ts";
import { Message, type UsageMessage } from "../messages.ts";

/** Takes the messages of a run that has an `onReport` or a `channel`. Other runs have no observer. */
export class RunObserver {
  readonly delivery: Delivery | undefined;
  /** When the task started, if it is known to have. */
  startedAtMs: number | undefined;
  /** Only a task that has started sends any. */
  hasMessages = false;
  /** The worker's figures. There are none if it died. */
  #usage: UsageMessage | undefined;
  /** The peak of a task whose worker died under a memory limit. */
  #lastPeakBytes: number | undefined;
  readonly #taskName: string;
  readonly #settings: RunSettings;
  readonly #submittedAtMs = nowMs();

  constructor(taskName: string, settings: RunSettings, delivery: Delivery | undefined) {
    this.#taskName = taskName;
    this.#settings = settings;
    this.delivery = delivery;
  }

  receive(type: number, value: unknown): void {
    this.hasMessages = true;
    if (type === Message.VALUE) this.delivery?.push(value);
    else this.#usage = value as UsageMessage;
  }

  /** Notes what is known of a task whose worker died under it. */
  workerDied(startedAtMs: number, peakBytes: number): void {
    this.startedAtMs = startedAtMs;
    if (this.#settings.limits.maxMemoryBytes !== Infinity) this.#lastPeakBytes = peakBytes;
  }

  /** A promise that settles as `run` does, after the last value and the report. Call it in the caller's context. */
  follow<O>(run: Promise<O>): Promise<O> {
    return run.then(
      (result) => {
        this.#report(false);
        return result;
      },
      async (error: unknown) => {
        const endedAtMs = nowMs();
        if (this.delivery !== undefined) await this.#deliverRest(this.delivery, error);
        this.#report(true, endedAtMs);
        throw error;
      },
    );
  }

  /** A worker that dies may leave values behind. They arrive too, within the run's signal and timeout. */
  async #deliverRest(delivery: Delivery, error: unknown): Promise<void> {
    const { signal, limits } = this.#settings;
    const cancel = (): void => delivery.cancel(error);
    const ranMs = nowMs() - (this.startedAtMs ?? nowMs());
    if (signal?.aborted || ranMs >= limits.timeoutMs) return cancel();
    const unwatch = signal && watchAbort(signal, cancel);
    const cancelTimer = after(limits.timeoutMs - ranMs, cancel);
    await delivery.whenEmpty();
    cancelTimer();
    unwatch?.();
  }

  #report(failed: boolean, endedAtMs = 0): void {
    const startedAtMs = this.startedAtMs;
    const usage = this.#usage;
    const { onReport } = this.#settings;
    if (onReport === undefined || startedAtMs === undefined) return;
    const task = this.#taskName;
    const queuedMs = Math.max(0, startedAtMs - this.#submittedAtMs);
    const report: RunReport =
      usage === undefined
        ? { task, failed, queuedMs, runMs: Math.max(0, endedAtMs - startedAtMs) }
        : {
            task,
            failed,
            queuedMs,
            runMs: usage[0],
            scratch: { peakBytes: usage[1], totalBytes: usage[2], allocations: usage[3] },
          };
    const peakMemoryBytes = usage === undefined || Number.isNaN(usage[4]) ? this.#lastPeakBytes : usage[4];
    if (peakMemoryBytes !== undefined) report.peakMemoryBytes = peakMemoryBytes;
    sendReport(onReport, report);
  }
}
