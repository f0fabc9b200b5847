import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { sharedController } from "../internal/calls/abort.ts";
import { after, type Cancel } from "../internal/platform/clock.ts";
import { clientLeft } from "./refusal.ts";

/** With four checks, a stalled client is cut off after 1 to 1.25 times its timeout. */
const CHECKS_PER_TIMEOUT = 4;

/** Destroys `socket` once one write has waited `timeoutMs` for the client to take it. */
function watchWrites(socket: Socket, timeoutMs: number): Cancel {
  let stuckAt: number | undefined;
  let checks = 0;
  const schedule = (): Cancel => after(timeoutMs / CHECKS_PER_TIMEOUT, check, { keepsAlive: false });
  const check = (): void => {
    const sentBytes = socket.writableLength > 0 ? socket.bytesWritten - socket.writableLength : undefined;
    checks = sentBytes !== undefined && sentBytes === stuckAt ? checks + 1 : 0;
    stuckAt = sentBytes;
    if (checks < CHECKS_PER_TIMEOUT) cancel = schedule();
    else socket.destroy();
  };
  let cancel = schedule();
  return () => cancel();
}

/** Follows a request until Node has no more use for its memory: the response is sent, or cannot be. */
export class Exchange {
  /** Resolves then, and never rejects. */
  readonly finished: Promise<void>;
  readonly #controller = sharedController();

  constructor({ socket }: IncomingMessage, response: ServerResponse, sendTimeoutMs: number) {
    this.finished = new Promise((resolve) => {
      if (socket.destroyed) this.#controller.abort(clientLeft());
      if (socket.destroyed || response.writableFinished) return resolve();
      const stopWatching = watchWrites(socket, sendTimeoutMs);
      const end = (): void => {
        stopWatching();
        socket.off("close", leave);
        resolve();
      };
      const leave = (): void => {
        end();
        this.#controller.abort(clientLeft());
      };
      // A pipelined response waits without a socket, and is not told that its connection has closed. So
      // each listens to the socket itself, and a client may pipeline any number of them.
      if (response.socket === null) socket.setMaxListeners(0);
      socket.on("close", leave);
      // A last write that failed finishes the response too.
      response.once("finish", () => socket.destroyed || end());
    });
  }

  /** Aborts when the client leaves unanswered, or a deadline passes. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Waits for `step`, which must obey the signal. After `timeoutMs` the signal aborts with `refusal`. */
  async withTimeout<T>(timeoutMs: number, refusal: (ms: number) => Error, step: Promise<T>): Promise<T> {
    const cancel = after(timeoutMs, () => this.#controller.abort(refusal(timeoutMs)));
    try {
      return await step;
    } finally {
      cancel();
    }
  }
}
