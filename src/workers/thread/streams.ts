// Web streams that a task has transferred to its caller. Their other end stays on the task's thread, and Node
// does not notice when that ends: a read or a write would wait for ever.

import { WorkerCrashedError } from "../../common/errors.ts";
import { ignore } from "../../internal/calls/calls.ts";
import { after, type Cancel } from "../../platform/clock.ts";
import { detached } from "../../platform/context.ts";
import { types } from "../../platform/kinds.ts";
import { builtin } from "../../platform/node.ts";
import type { EndpointOwner } from "../scheduler/pool-endpoint.ts";

/** A thread that is to end waits this long for the caller to start on a stream, and this long in all. */
const UNUSED_TIMEOUT_MS = 1000;
const TIMEOUT_MS = 5000;

/** The class name of a web stream, and otherwise `undefined`. `instanceof` would make Node load the classes. */
export function streamKind(value: object): string | undefined {
  return /^\[object (Readable|Writable|Transform)Stream\]$/.exec(Object.prototype.toString.call(value))?.[1];
}

/** Puts `replace(stream)` in the place of each stream within a fresh clone. */
function replaceStreams(value: unknown, replace: (stream: object) => object, seen = new Map()): unknown {
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) return value;
  if (seen.has(value)) return seen.get(value);
  const isStream = streamKind(value) !== undefined;
  seen.set(value, isStream ? replace(value) : value);
  const within = (child: unknown): unknown => replaceStreams(child, replace, seen);
  if (types.isMap(value) || types.isSet(value)) {
    const entries = [...value.entries()];
    value.clear();
    for (const [key, child] of entries) {
      if (types.isMap(value)) value.set(within(key), within(child));
      else value.add(within(child));
    }
  } else if (!isStream) {
    for (const [key, child] of Object.entries(value)) Reflect.set(value, key, within(child));
  }
  return seen.get(value);
}

/** The caller's ends of one thread's streams. They keep that thread from ending as idle, and fail if it does end. */
export class OpenStreams {
  /** The streams that the caller was given and has not finished, each with a function that fails it. */
  readonly #open = new Map<{ readonly locked: boolean }, (error: unknown) => void>();
  readonly #isThreadWriting: () => boolean;
  readonly #owner: EndpointOwner;
  #waiting: { readonly done: () => void; readonly cancel: Cancel } | undefined;
  #makeError: (() => Error) | undefined;
  #hasClosedWritable = false;

  /** `isThreadWriting` says whether a writable stream on the thread is open. It may lag behind the caller's end. */
  constructor(owner: EndpointOwner, isThreadWriting: () => boolean) {
    this.#owner = owner;
    this.#isThreadWriting = isThreadWriting;
  }

  get isEmpty(): boolean {
    return this.#open.size === 0 && !this.#isThreadWriting();
  }

  /** Returns a result in which each stream is replaced by one that this object watches. */
  watch(result: unknown): unknown {
    return replaceStreams(result, (stream) => {
      const kind = streamKind(stream);
      if (kind === "Readable") return this.#watchReadable(stream as ReadableStream);
      if (kind === "Writable") return this.#watchWritable(stream as WritableStream);
      return this.#watchTransform(stream as TransformStream);
    });
  }

  /** Calls `done` once all streams are finished, or have failed for lack of time. Not if the thread dies first. */
  whenFinished(done: () => void): void {
    const wait = (delayMs: number, onTime: () => void): void => {
      this.#waiting = { done, cancel: detached(() => after(delayMs, onTime)) };
    };
    const giveUp = (): void => {
      // The caller has closed its end already, so no stream is left that could report this.
      if (this.#hasClosedWritable && this.#open.size === 0 && this.#isThreadWriting())
        this.#owner.report(
          new Error("A thread was ended before it had written all that was sent to its stream"),
        );
      this.failAll("the pool was disposed, or the thread was recycled");
      done();
    };
    if (this.isEmpty) done();
    else
      wait(UNUSED_TIMEOUT_MS, () => {
        const isInUse = this.#open.size === 0 || [...this.#open.keys()].some(({ locked }) => locked);
        if (isInUse) wait(TIMEOUT_MS - UNUSED_TIMEOUT_MS, giveUp);
        else giveUp();
      });
  }

  /** Call it when a stream may have finished on the thread. */
  check(): void {
    if (this.#waiting !== undefined && this.isEmpty) this.#stopWaiting()?.();
  }

  /** Fails the open streams, and any that is opened later, because the thread is ending. */
  failAll(why: string, options?: ErrorOptions): void {
    this.#makeError ??= () =>
      new WorkerCrashedError(`The thread behind this stream ended before the stream did: ${why}`, options);
    this.#stopWaiting();
    for (const fail of this.#open.values()) fail(this.#makeError());
  }

  #stopWaiting(): (() => void) | undefined {
    const waiting = this.#waiting;
    this.#waiting = undefined;
    waiting?.cancel();
    return waiting?.done;
  }

  /** `closed` is the state of the transferred stream behind `stream`. */
  #add(stream: { readonly locked: boolean }, closed: Promise<void>, fail: (error: unknown) => void): void {
    this.#open.set(stream, fail);
    void closed.catch(fail).then(() => {
      this.#open.delete(stream);
      this.check();
      this.#owner.changed();
    });
    if (this.#makeError !== undefined) fail(this.#makeError());
  }

  #watchReadable(transferred: ReadableStream): ReadableStream {
    const reader = transferred.getReader();
    let fail: (error: unknown) => void = ignore;
    const stream = new (builtin("stream/web").ReadableStream)(
      {
        start(controller) {
          fail = (error) => controller.error(error);
        },
        async pull(controller) {
          const { done, value } = await reader.read();
          if (done) controller.close();
          else controller.enqueue(value);
        },
        cancel: (reason) => reader.cancel(reason),
      },
      { highWaterMark: 0 },
    );
    this.#add(stream, reader.closed, fail);
    return stream as ReadableStream;
  }

  #watchWritable(transferred: WritableStream): WritableStream {
    const writer = transferred.getWriter();
    let fail: (error: unknown) => void = ignore;
    // A stream does not report an error while its sink has a write in progress.
    let failStep: (error: unknown) => void = ignore;
    const step = (inProgress: Promise<void>): Promise<void> =>
      new Promise((resolve, reject) => {
        failStep = reject;
        inProgress.then(resolve, reject);
      });
    const stream = new (builtin("stream/web").WritableStream)({
      start(controller) {
        fail = (error) => {
          controller.error(error);
          failStep(error);
        };
      },
      write: (chunk) => step(writer.write(chunk)),
      close: () => {
        this.#hasClosedWritable = true;
        return step(writer.close());
      },
      abort: (reason) => step(writer.abort(reason)),
    });
    this.#add(stream, writer.closed, fail);
    return stream;
  }

  /** Its two ends are wrapped on first use, since a transform with locked ends could not be transferred further. */
  #watchTransform(transferred: TransformStream): TransformStream {
    const { readable, writable } = transferred;
    let ends: { readable: ReadableStream; writable: WritableStream } | undefined;
    const open = (): NonNullable<typeof ends> => {
      ends ??= { readable: this.#watchReadable(readable), writable: this.#watchWritable(writable) };
      return ends;
    };
    return Object.defineProperties(transferred, {
      readable: { get: () => open().readable },
      writable: { get: () => open().writable },
    });
  }
}
