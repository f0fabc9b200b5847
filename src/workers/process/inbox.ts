import type { Socket } from "node:net";
import { builtin } from "../../platform/node.ts";
import { type Frame, FrameReader } from "./frames.ts";
import { Fd, Type } from "./protocol.ts";

/** An input up to this size is read like any other frame. It is too small to take a child past a limit. */
const MAX_UNASKED_BYTES = 256 * 1024;
const CHUNK_BYTES = 64 * 1024;

/** What an `Inbox` reports to. */
export interface InboxListener {
  /** More has been read. */
  onRead(): void;
  onDelivered(frame: Frame): void;
  /** Whether to take in the large input of the next job. It may be asked many times about one input. */
  wantsInput(number: number, bytes: number): boolean;
}

/**
 * The child's end of the JOBS pipe. It stops reading once it has a job, or the start of a large input. So the inputs
 * of other runs wait in the pool, and are not part of the memory that a task or a load is judged by.
 * No job is sent behind a generator, so nothing holds up its DELIVERED frames.
 */
export class Inbox {
  readonly #listener: InboxListener;
  readonly #frames: Frame[] = [];
  readonly #reader = new FrameReader((frame) => {
    if (frame.type === Type.DELIVERED) this.#listener.onDelivered(frame);
    else this.#frames.push(frame);
  });
  #socket: Socket | undefined;
  /** Whether the last call of `next` found no frame. */
  #isAwaited = false;

  constructor(listener: InboxListener) {
    this.#listener = listener;
  }

  /** Until this is called, it is empty. */
  open(): void {
    // One buffer for all reads. With a new one for each, the garbage of a skipped input could pass the ceiling.
    const buffer = Buffer.allocUnsafeSlow(CHUNK_BYTES);
    const callback = (length: number): boolean => {
      const chunk = buffer.subarray(0, length);
      this.#reader.read(length <= this.#reader.missingBytes ? chunk : Buffer.from(chunk));
      this.#listener.onRead();
      return this.#mayRead();
    };
    const options = { fd: Fd.JOBS, readable: true, writable: false, onread: { buffer, callback } };
    this.#socket = new (builtin("net").Socket)(options);
  }

  /** The next DATA or JOB frame. If there is none yet, `onRead` follows. */
  next(): Frame | undefined {
    const frame = this.#frames.shift();
    this.#isAwaited = frame === undefined;
    const large = this.#isAwaited ? this.#largeInput() : undefined;
    if (large !== undefined && !this.#listener.wantsInput(large.number, large.bytes)) this.#reader.skip();
    if (this.#mayRead()) this.#socket?.resume();
    return frame;
  }

  #largeInput(): FrameReader["unfinished"] {
    const { unfinished } = this.#reader;
    return unfinished !== undefined && unfinished.bytes > MAX_UNASKED_BYTES ? unfinished : undefined;
  }

  #mayRead(): boolean {
    return this.#frames.length === 0 && (this.#isAwaited || this.#largeInput() === undefined);
  }
}
