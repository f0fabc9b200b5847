// Knows who waits on allokit's queues, caps and pools during one test, or during one trial of a check.
import type { AsyncLocalStorage } from "node:async_hooks";
import { type DescribeWait, type WaitWatcher, waitHook } from "../../internal/calls/wait-hook.ts";
import { optionalBuiltin } from "../../platform/node.ts";
import { type CallSite, captureCallSite } from "../../platform/stack/capture.ts";
import type { Wait } from "./report.ts";

/** A stack costs as much as 40 waits. So after this many on one queue or task, most borrow an earlier one's. */
const EXACT_WAITS = 1000;
const SAMPLE_EVERY = 64;

/** Gives each wait to the log of its asynchronous context. A thread has one while any log is open. */
class Watcher implements WaitWatcher {
  readonly context: AsyncLocalStorage<WaitLog> | undefined = ((hooks) =>
    hooks && new hooks.AsyncLocalStorage<WaitLog>())(optionalBuiltin("async_hooks"));
  /** The log of a test that runs alone. It needs no context, which before Node 24 slows every promise. */
  sole: WaitLog | undefined;
  openLogs = 0;
  pauses = 0;

  current(): WaitLog | undefined {
    const log = this.context?.getStore();
    return log?.isOpen ? log : this.sole;
  }

  begin(source: object, describe: DescribeWait, select?: object): ReturnType<WaitWatcher["begin"]> {
    return this.pauses > 0 ? undefined : this.current()?.add(source, describe, select);
  }
}

function findWatcher(): Watcher | undefined {
  return waitHook().watcher as Watcher | undefined;
}

/** The log that a wait would go to now. */
export function currentWaitLog(): WaitLog | undefined {
  return findWatcher()?.current();
}

/** Lists no wait until `step` has settled. A log keeps alive a wait that its code has abandoned. */
export async function withoutWaitLogs<T>(step: () => Promise<T>): Promise<T> {
  const watcher = findWatcher();
  if (watcher !== undefined) watcher.pauses++;
  try {
    return await step();
  } finally {
    if (watcher !== undefined) watcher.pauses--;
  }
}

/** The waits of one test or trial. It must be closed. */
export class WaitLog {
  isOpen = true;
  /** How many waits have got what they waited for. */
  served = 0;
  /** The logs of the trials that are running in it. */
  readonly inner: Set<WaitLog> = new Set();
  readonly #watcher: Watcher;
  readonly #outer: WaitLog | undefined;
  readonly #heading: (() => string) | undefined;
  readonly #waits = new Set<Wait>();
  readonly #sources = new WeakMap<object, { waits: number; site: CallSite }>();

  /** A trial has a `heading`, which says what it is trying. It belongs to the test around it. */
  constructor(heading?: () => string) {
    this.#watcher = findWatcher() ?? new Watcher();
    this.#watcher.openLogs++;
    waitHook().watcher = this.#watcher;
    this.#heading = heading;
    this.#outer = heading && this.#watcher.current();
    this.#outer?.inner.add(this);
  }

  /** Takes the waits of `step`, and of all that it starts. */
  run<T>(step: () => T): T {
    const { context } = this.#watcher;
    return context === undefined || !this.isOpen ? step() : context.run(this, step);
  }

  /** Takes the waits of all that the caller goes on to do. With `isAlone`, it takes those of any other code too. */
  enter(isAlone: boolean): void {
    if (isAlone) this.#watcher.sole = this;
    else this.#watcher.context?.enterWith(this);
  }

  add(source: object, describe: DescribeWait, select: object | undefined): (wasAborted: boolean) => void {
    const known = this.#sources.get(source) ?? { waits: 0, site: {} };
    const isExact = ++known.waits <= EXACT_WAITS || known.waits % SAMPLE_EVERY === 0;
    if (isExact) known.site = captureCallSite();
    if (known.waits === 1) this.#sources.set(source, known);
    const wait: Wait = { describe, select, site: known.site, isExact };
    this.#waits.add(wait);
    return (wasAborted) => {
      if (this.#waits.delete(wait) && !wasAborted) this.served++;
    };
  }

  /** Who still waits, here and in its trials. */
  waits(): Wait[] {
    return [...this.#waits, ...[...this.inner].flatMap((log) => log.waits())];
  }

  /** What it and its trials are trying. */
  headings(): string[] {
    return [this.#heading?.() ?? [], ...[...this.inner].map((log) => log.headings())].flat();
  }

  close(): void {
    if (!this.isOpen) return;
    const watcher = this.#watcher;
    this.isOpen = false;
    this.#waits.clear();
    this.#outer?.inner.delete(this);
    if (watcher.sole === this) watcher.sole = undefined;
    if (--watcher.openLogs > 0) return;
    watcher.context?.disable();
    waitHook().watcher = undefined;
  }
}
