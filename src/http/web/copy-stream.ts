// A server keeps each chunk of a response until the client has it, and does not say when that is. So it is
// given only copies, one piece at a time, and the scope can end once the last piece is copied.
import { checkIntact } from "../../allocator/blocks/block.ts";
import { watchAbort } from "../../internal/calls/abort.ts";
import { ignore } from "../../internal/calls/calls.ts";
import { bytesOf } from "../../platform/bytes.ts";
import { after, type Cancel, nextTurn } from "../../platform/clock.ts";
import type { Exchange } from "../exchange.ts";
import { clientLeft, clientStalled } from "../refusal.ts";
import type { Reader } from "./reply-reader.ts";

/** The size of each copy. A slow client holds this much outside the cap. Smaller ones cost throughput. */
export const PIECE_BYTES: number = 256 * 1024;

/** With this a stream makes a piece only when its reader asks for one. */
export const ON_DEMAND: { highWaterMark: number } = { highWaterMark: 0 };

type Controller = ReadableStreamDefaultController<unknown>;

/** A copy in ordinary memory, outside any allocator. */
export function copyOf(bytes: Uint8Array): Uint8Array {
  const copy = Buffer.allocUnsafe(bytes.length);
  // `set` copies from shared memory a byte at a time, unless both sides happen to be aligned alike.
  return bytes.length > 0 ? copy.fill(bytes) : copy;
}

/** Gives the stream a copy of the first piece of `bytes`, and returns the rest if there is any. */
export function enqueuePiece(controller: Controller, bytes: Uint8Array): Uint8Array | undefined {
  checkIntact(bytes);
  controller.enqueue(copyOf(bytes.subarray(0, PIECE_BYTES)));
  return bytes.length > PIECE_BYTES ? bytes.subarray(PIECE_BYTES) : undefined;
}

/** The scope that a reply is read from. */
export interface SendingScope {
  readonly exchange: Exchange;
  readonly sendTimeoutMs: number;
  /** Cancels its tasks and refuses new work. */
  seal(): void;
  /** Frees its memory. */
  end(): void;
}

/** The source of a stream that gives copies of a block, or of another stream, and then ends the scope. */
export class CopySource {
  readonly #scope: SendingScope;
  readonly #reader: Reader | undefined;
  /** What is left of the block, or of the reader's last chunk. */
  #rest: Uint8Array | undefined;
  #isStopped = false;
  #cancelTimer: Cancel = ignore;
  #unwatch: () => void = ignore;

  constructor(scope: SendingScope, from: { bytes: Uint8Array } | { reader: Reader }) {
    this.#scope = scope;
    if ("bytes" in from) this.#rest = from.bytes;
    else this.#reader = from.reader;
  }

  start(controller: Controller): void {
    const { signal } = this.#scope.exchange;
    // After an abort the stream fails only if it is read again, since servers log a stream that fails.
    if (signal.aborted) {
      this.#giveUp(signal.reason);
    } else {
      this.#unwatch = watchAbort(signal, (reason) => this.#giveUp(reason));
      this.#expectRead(controller);
    }
  }

  async pull(controller: Controller): Promise<void> {
    const { signal } = this.#scope.exchange;
    this.#cancelTimer();
    try {
      signal.throwIfAborted();
      let isLast: boolean;
      if (this.#rest === undefined) {
        const { done, value } = await (this.#reader as Reader).read();
        // A reader that was cancelled says that it is done, but the reply is not whole.
        signal.throwIfAborted();
        if (ArrayBuffer.isView(value)) this.#rest = enqueuePiece(controller, bytesOf(value));
        // A string cannot change, and anything else is for the server to refuse.
        else if (!done) controller.enqueue(value);
        isLast = done;
      } else {
        this.#rest = enqueuePiece(controller, this.#rest);
        isLast = this.#rest === undefined && this.#reader === undefined;
      }
      if (!isLast) return this.#expectRead(controller);
      this.#stop();
      this.#scope.end();
      controller.close();
    } catch (error) {
      this.#giveUp(error);
      // A server cancels the stream when it sees the connection close, which takes Node up to two turns.
      if (signal.aborted) await nextTurn().then(nextTurn);
      throw error;
    }
  }

  cancel(): void {
    this.#scope.exchange.abort(clientLeft());
  }

  /** The timer runs only between reads, so a handler that is slow to produce is not cut off. */
  #expectRead(controller: Controller): void {
    const { exchange, sendTimeoutMs } = this.#scope;
    const onStall = (): void => {
      exchange.abort(clientStalled(sendTimeoutMs));
      controller.error(exchange.abortReason);
    };
    this.#cancelTimer = after(sendTimeoutMs, onStall, { keepsAlive: false });
  }

  #stop(): void {
    this.#isStopped = true;
    this.#cancelTimer();
    this.#unwatch();
  }

  #giveUp(reason: unknown): void {
    if (this.#isStopped) return;
    this.#stop();
    const scope = this.#scope;
    if (this.#reader === undefined) {
      scope.end();
      return;
    }
    // The handler's stream may be in a step that uses the scope. A generator finishes that step first.
    scope.seal();
    const end = (): void => {
      cancelDeadline();
      scope.end();
    };
    const cancelDeadline = after(scope.sendTimeoutMs, end, { keepsAlive: false });
    this.#reader.cancel(reason).then(end, end);
  }
}
