// Knows who waits on allokit's queues, caps and pools during one test, or during one trial of a check.
import type { AsyncLocalStorage } from "node:async_hooks";
import {
  type DescribeWait,
  type WaitHook,
  type WaitWatcher,
  waitHook,
} from "../../internal/calls/wait-hook.ts";
import { optionalLocalStorage } from "../../platform/node.ts";
import { type CallSite, captureCallSite } from "../../platform/stack/capture.ts";
import type { Wait } from "./report.ts";

/** A stack costs as much as 40 waits. So after this many on one queue or task, most borrow an earlier one's. */
const EXACT_WAITS = 1000;
const SAMPLE_EVERY = 64;

/** Gives each wait to the log of its asynchronous context. It is in the thread's hook while any log is open. */
class Watcher implements WaitWatcher {
  readonly context: AsyncLocalStorage<WaitLog | undefined> | undefined = optionalLocalStorage();
  /** The log of a test that runs alone, which also takes the waits that have no context. */
  sole: WaitLog | undefined;
  openLogs = 0;

  static get(): Watcher {
    const hook: WaitHook & { known?: Watcher } = waitHook();
    hook.known ??= new Watcher();
    return hook.known;
  }

  /** What an earlier test has left running belongs to no log. */
  current(): WaitLog | undefined {
    const log = this.context?.getStore() ?? this.sole;
    return log?.isOpen ? log : undefined;
  }

  begin(source: object, describe: DescribeWait, select?: object): ReturnType<WaitWatcher["begin"]> {
    return this.current()?.add(source, describe, select);
  }
}

/** Before Node 24, tests that start before the first use of a context would share one. */
export function prepareContexts(): void {
  Watcher.get().context?.enterWith(undefined);
}

/** The log that a wait would go to now. */
export function currentWaitLog(): WaitLog | undefined {
  return Watcher.get().current();
}

/** Forgets the waits of `step` when it has settled. A log keeps alive a wait that its code has abandoned. */
export async function forgettingWaits<T>(step: () => Promise<T>): Promise<T> {
  const outer = currentWaitLog();
  if (outer === undefined) return await step();
  const log = new WaitLog(outer);
  try {
    return await log.run(step);
  } finally {
    log.close();
  }
}

/** The waits of one test or trial. It must be closed. */
export class WaitLog {
  isOpen = true;
  /** How many waits have got what they waited for. */
  served = 0;
  /** The logs of the trials that are running in it. */
  readonly inner: Set<WaitLog> = new Set();
  readonly #watcher = Watcher.get();
  readonly #outer: WaitLog | undefined;
  readonly #heading: (() => string) | undefined;
  readonly #waits = new Set<Wait>();
  readonly #sources = new WeakMap<object, { waits: number; site: CallSite }>();

  /** A trial belongs to the `outer` log of its test, and its `heading` says what it is trying. */
  constructor(outer?: WaitLog, heading?: () => string) {
    this.#watcher.openLogs++;
    waitHook().watcher = this.#watcher;
    this.#heading = heading;
    this.#outer = outer;
    this.#outer?.inner.add(this);
  }

  /** Takes the waits of `step`, and of all that it starts. */
  run<T>(step: () => T): T {
    const { context } = this.#watcher;
    return context === undefined ? step() : context.run(this, step);
  }

  /** Takes the waits of all that the caller goes on to do. With `isAlone`, it takes those with no context too. */
  enter(isAlone: boolean): void {
    if (isAlone) this.#watcher.sole = this;
    this.#watcher.context?.enterWith(this);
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
    if (--watcher.openLogs === 0) waitHook().watcher = undefined;
  }
}
