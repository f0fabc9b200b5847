import type { Socket } from "node:net";
import { builtin } from "../../platform/node.ts";
import { type Frame, FrameReader } from "./frames.ts";
import { Fd, Type } from "./protocol.ts";

/** An input up to this size is read like any other frame. It is too small to take a child past a limit. */
const MAX_UNASKED_BYTES = 256 * 1024;

/** What an `Inbox` reports to. */
export interface InboxListener {
  /** There is more to read. */
  onReadable(): void;
  onDelivered(frame: Frame): void;
  /** Whether to take in the large input of the next job. It may be asked many times about one input. */
  wantsInput(number: number, bytes: number): boolean;
}

/**
 * The child's end of the JOBS pipe. It reads only when asked to. So the inputs of other runs wait in the pool, and
 * are not part of the memory that a task or a load is judged by.
 */
export class Inbox {
  readonly #listener: InboxListener;
  readonly #frames: Frame[] = [];
  readonly #reader = new FrameReader((frame) => {
    if (frame.type === Type.DELIVERED) this.#listener.onDelivered(frame);
    else this.#frames.push(frame);
  });
  #socket: Socket | undefined;

  constructor(listener: InboxListener) {
    this.#listener = listener;
  }

  /** Until this is called, it is empty. */
  open(): void {
    this.#socket = new (builtin("net").Socket)({ fd: Fd.JOBS, readable: true, writable: false });
    this.#socket.on("readable", () => this.#listener.onReadable());
  }

  /** The next DATA or JOB frame. If there is none yet, `onReadable` follows. */
  next(): Frame | undefined {
    while (this.#frames.length === 0) {
      const { number = 0, bytes = 0 } = this.#reader.unfinished ?? {};
      if (bytes > MAX_UNASKED_BYTES && !this.#listener.wantsInput(number, bytes)) this.#reader.skip();
      if (!this.#readChunk()) return undefined;
    }
    return this.#frames.shift();
  }

  /** Reads all that has come, for a generator. No job is sent behind one. */
  readAll(): void {
    while (this.#readChunk());
  }

  #readChunk(): boolean {
    const chunk: Buffer | null | undefined = this.#socket?.read();
    if (chunk) this.#reader.read(chunk);
    return Boolean(chunk);
  }
}
