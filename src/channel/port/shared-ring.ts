/*
 * What a port's sender and receiver share: a ring of `capacity` cells, and the port.
 *
 * The sender fills a cell and counts it SENT; the receiver empties it and counts it RECEIVED. So a
 * message is within the receiver's reach once its send resolves, even if the sender then blocks or dies,
 * and neither side needs a message to learn how full the ring is. A receiver that closes seals SENT, so
 * a send that races with it is either received or rejected.
 *
 * The port carries, in order: the ring's memory, each value that does not fit a cell (before its
 * cell is counted), and wake-ups in both directions, which `Flags` coalesces. Its closing ends both sides.
 */

import type { MessagePort } from "node:worker_threads";
import { show } from "../../common/text.ts";
import { CELL_HEADER_BYTES, Cells } from "../../internal/serialize/cells.ts";
import { Flags } from "../../internal/serialize/flags.ts";
import { threads } from "../../platform/node.ts";

/** The flags of a ring, by index. Flags and counters have a cache line each. */
export const Flag = { RECEIVER_ASLEEP: 0, SENDER_ASLEEP: 16, RECEIVER_CLOSED: 32 } as const;

/** The counters of a ring, by index. They wrap at 2^32, so only their differences mean anything. */
export const Counter = { SENT: 48, RECEIVED: 64 } as const;

const CONTROL_BYTES = 320;
const BODY_BYTES = 240;
const CELL_BYTES = CELL_HEADER_BYTES + BODY_BYTES;

/** Views of the shared memory, and one side's place in the ring. */
export class SharedRing {
  readonly memory: SharedArrayBuffer;
  readonly capacity: number;
  readonly flags: Flags;
  readonly cells: Cells;
  /** The cell that this side fills or empties next. */
  cell = 0;
  /** This side's own counter. */
  count = 0;
  readonly #counters: Int32Array;

  constructor(memory: SharedArrayBuffer) {
    this.memory = memory;
    this.capacity = (memory.byteLength - CONTROL_BYTES) / CELL_BYTES;
    this.flags = new Flags(memory);
    this.#counters = new Int32Array(memory);
    this.cells = new Cells(memory, {
      headerOffset: CONTROL_BYTES,
      headerStride: CELL_HEADER_BYTES,
      bodyOffset: CONTROL_BYTES + this.capacity * CELL_HEADER_BYTES,
      bodyBytes: BODY_BYTES,
    });
  }

  /** A ring with new memory. */
  static create(capacity: number): SharedRing {
    return new SharedRing(new SharedArrayBuffer(CONTROL_BYTES + capacity * CELL_BYTES));
  }

  /** Reads the other side's counter. */
  load(counter: number): number {
    return Atomics.load(this.#counters, counter);
  }

  /** Hands the current cell to the other side and moves on, unless that side has sealed the counter. */
  advance(ownCounter: number): boolean {
    const { count } = this;
    if (Atomics.compareExchange(this.#counters, ownCounter, count, (count + 1) | 0) !== count) return false;
    this.cell = this.cell + 1 === this.capacity ? 0 : this.cell + 1;
    this.count = (count + 1) | 0;
    return true;
  }

  /** Reads the other side's counter for the last time, and in the same step makes its `advance` fail. */
  seal(counter: number): number {
    return Atomics.xor(this.#counters, counter, -1);
  }
}

/** Node has no direct way to ask, but only a closed port cannot be ref'd. */
export function isOpen(port: MessagePort): boolean {
  const hasRef = (): boolean => (port as MessagePort & { hasRef(): boolean }).hasRef();
  const wasHeld = hasRef();
  port.ref();
  const isHeld = hasRef();
  keepAliveIf(port, wasHeld);
  return isHeld;
}

/**
 * Takes a port over, without keeping the process alive, and returns whether it is still open. One that
 * is not will never call `onClose`.
 */
export function takeOver(
  where: string,
  port: MessagePort,
  onMessage: (message: unknown) => void,
  onClose: () => void,
): boolean {
  if (!(port instanceof threads.MessagePort))
    throw new TypeError(`${where}: port must be a MessagePort, got ${show(port)}`);
  if (port.listenerCount("message") > 0) {
    throw new TypeError(`${where}: this port is in use. Give each direction a MessageChannel of its own`);
  }
  port.on("message", onMessage).on("close", onClose);
  port.unref();
  return isOpen(port);
}

/** Has the port keep the process alive exactly while someone waits on it. */
export function keepAliveIf(port: MessagePort, isWaiting: boolean): void {
  if (isWaiting) port.ref();
  else port.unref();
}
