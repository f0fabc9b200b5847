import { sharedController } from "../internal/calls/abort.ts";
import { after } from "../platform/clock.ts";
import type { RequestRefusal } from "./refusal.ts";

/** Takes each piece of a body. It copies the piece before it returns, and throws to stop the reading. */
export type PieceHandler = (piece: Uint8Array) => void;

/** One request and its client, as admission sees them. There is a subclass for each kind of server. */
export abstract class Exchange {
  /** Why the request was given up: its client left, or a deadline passed. */
  abortReason: RequestRefusal | undefined;
  #controller: AbortController | undefined;
  #rejectWait: ((reason: RequestRefusal) => void) | undefined;

  /** Aborts with `abortReason`. It is made on first use, because it is slow to make. */
  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.watchClient?.();
      this.#controller = sharedController();
      if (this.abortReason !== undefined) this.#controller.abort(this.abortReason);
    }
    return this.#controller.signal;
  }

  /** Gives the request up. Only the first reason counts. */
  abort(reason: RequestRefusal): void {
    if (this.abortReason !== undefined) return;
    this.abortReason = reason;
    this.#rejectWait?.(reason);
    this.#controller?.abort(reason);
  }

  throwIfAborted(): void {
    if (this.abortReason !== undefined) throw this.abortReason;
  }

  /** Has an abort, past or future, call `reject`. One step waits at a time, so it replaces the last one's. */
  interruptWith(reject: (reason: RequestRefusal) => void): void {
    this.#rejectWait = reject;
    if (this.abortReason !== undefined) reject(this.abortReason);
  }

  /** Settles as `step` does, or rejects as soon as the request is given up. */
  unlessAborted<T>(step: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.interruptWith(reject);
      step.then(resolve, reject);
    });
  }

  /** Waits for `step`, which must end on an abort. After `timeoutMs` it aborts with `refusal`. */
  async withTimeout<T>(
    timeoutMs: number,
    refusal: (timeoutMs: number) => RequestRefusal,
    step: Promise<T>,
  ): Promise<T> {
    const cancel = after(timeoutMs, () => this.abort(refusal(timeoutMs)));
    try {
      return await step;
    } finally {
      cancel();
    }
  }

  /** Starts to listen for the client's departure, in a subclass that does not listen from the start. */
  protected watchClient?(): void;

  /**
   * The length that the request declares: 0 if it has no body, and `undefined` if only reading will tell.
   *
   * @throws {TypeError} When something else has read the body.
   */
  abstract declaredLength(): number | undefined | Promise<number | undefined>;

  /** Passes the body to `onPiece`. It stops at once on an abort, and leaves the connection open. */
  abstract readBody(onPiece: PieceHandler): Promise<void>;

  /** Reads a body of `length` bytes without waiting, if all of it has arrived. */
  readArrived?(length: number): Uint8Array | undefined;

  /** Leaves the body of an admitted request for the handler's own parser, which has `timeoutMs`. */
  leaveBody?(timeoutMs: number): void;

  /** If the response must wait behind another on its connection, resolves when it no longer must. */
  turnToRespond?(): Promise<void> | undefined;
}

/** A `Content-Length` as a number. A server refuses a malformed one, but a middleware may have written it. */
export function parseLength(header: string): number | undefined {
  return /^\d+$/.test(header) ? Number(header) : undefined;
}

/** The error for a body of which another reader has taken bytes, or would take them. */
export function bodyAlreadyRead(where: string): TypeError {
  return new TypeError(
    `${where}: something else has read the request's body, or is set to. Take body parsers off this route, ` +
      "or put them after a budget with { readBody: false }",
  );
}
