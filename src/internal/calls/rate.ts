import { type Linked, List } from "../list.ts";

interface Start extends Linked<Start> {
  readonly atMs: number;
}

/** A sliding window: no span of `perMs` holds more than `count` starts. */
export class RateWindow {
  readonly #starts = new List<Start>();
  readonly #count: number;
  readonly #perMs: number;

  constructor(count: number, perMs: number) {
    this.#count = count;
    this.#perMs = perMs;
  }

  /** How long until another start is allowed; 0 if one is now. */
  delayMs(): number {
    const windowStartMs = performance.now() - this.#perMs;
    const starts = this.#starts;
    while (starts.first !== undefined && starts.first.atMs <= windowStartMs) starts.shift();
    return starts.first === undefined || starts.length < this.#count ? 0 : starts.first.atMs - windowStartMs;
  }

  /** Records a start. */
  record(): void {
    this.#starts.push({ atMs: performance.now(), previous: undefined, next: undefined });
  }
}
