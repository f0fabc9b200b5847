import { PlainCodec } from "../../internal/serialize/plain-codec.ts";
import { NO_FIT, NO_SHARED_BUFFERS } from "../../internal/serialize/view-codec.ts";
import { MAX_VALUES_AHEAD } from "../../pool/generator.ts";
import type { MessageReceiver } from "../messages.ts";
import { SLOTS } from "../slots.ts";

/** A record is two words, then its value: where the next record starts, and a tag. */
const HEADER_BYTES = 8;
const MAX_RECORD_BYTES = 4096;
const MAX_NUMBERS_RECORD_BYTES = 64;

/** A tag has the slot in its low 16 bits, then the type in 8 bits, then how the value is held. */
const Encoding = { PLAIN: 0, PARCEL: 1, NUMBERS: 2 } as const;
const ENCODING_SHIFT = 24;

/** The writer's position has a cache line to itself, ahead of the records. */
const START = 64;

/**
 * The ring cannot fill up, so the writer never looks at the reader. One job in flight yields values, and waits for
 * their delivery. Each other job sends one list of numbers at most.
 */
export const MESSAGE_RING_BYTES: number =
  START + (MAX_VALUES_AHEAD + 2) * MAX_RECORD_BYTES + SLOTS * MAX_NUMBERS_RECORD_BYTES;

/** The messages of a thread's runs, in shared memory. The thread writes them and the pool reads them. */
export class MessageRing {
  readonly #words: Int32Array;
  readonly #reals: Float64Array;
  readonly #codec: PlainCodec;
  /** Where this side's next record starts. */
  #at = START;

  constructor(memory: SharedArrayBuffer, byteOffset: number) {
    this.#words = new Int32Array(memory, byteOffset);
    this.#reals = new Float64Array(memory, byteOffset);
    this.#codec = new PlainCodec(memory, byteOffset, NO_SHARED_BUFFERS);
    Atomics.compareExchange(this.#words, 0, 0, START);
  }

  /** Writes a message whose value is small plain data, and returns its size. Otherwise it returns `NO_FIT`. */
  write(slot: number, type: number, value: unknown): number {
    const start = this.#at + HEADER_BYTES;
    const end = this.#codec.write(value, start, this.#at + MAX_RECORD_BYTES);
    if (end === NO_FIT) return NO_FIT;
    this.#publish(slot, type, Encoding.PLAIN, end);
    return end - start;
  }

  /** Writes a message whose value has been posted as a parcel. */
  writeParcel(slot: number, type: number): void {
    this.#publish(slot, type, Encoding.PARCEL, this.#at + HEADER_BYTES);
  }

  /** Writes a message whose value is a short list of numbers. */
  writeNumbers(slot: number, type: number, numbers: readonly number[]): void {
    let index = (this.#at + HEADER_BYTES) / 8;
    this.#reals[index++] = numbers.length;
    for (const number of numbers) this.#reals[index++] = number;
    this.#publish(slot, type, Encoding.NUMBERS, 8 * index);
  }

  /** Gives `receiver` the waiting messages of the job in `slot`, and returns how many there were. */
  read(slot: number, receiver: MessageReceiver, receiveParcel: () => unknown): number {
    const words = this.#words;
    let count = 0;
    for (const end = Atomics.load(words, 0); this.#at !== end; count++) {
      const at = this.#at;
      const tag = words[at / 4 + 1] as number;
      if ((tag & 0xffff) !== slot) break;
      this.#at = words[at / 4] as number;
      receiver.receive(
        (tag >> 16) & 0xff,
        this.#valueAt(at + HEADER_BYTES, tag >> ENCODING_SHIFT, receiveParcel),
      );
    }
    return count;
  }

  #valueAt(at: number, encoding: number, receiveParcel: () => unknown): unknown {
    if (encoding === Encoding.PLAIN) return this.#codec.read(at);
    if (encoding === Encoding.PARCEL) return receiveParcel();
    const numbers = new Array<number>(this.#reals[at / 8] as number);
    for (let index = 0; index < numbers.length; index++)
      numbers[index] = this.#reals[at / 8 + 1 + index] as number;
    return numbers;
  }

  #publish(slot: number, type: number, encoding: number, end: number): void {
    const aligned = (end + 7) & ~7;
    const next = aligned + MAX_RECORD_BYTES > MESSAGE_RING_BYTES ? START : aligned;
    this.#words[this.#at / 4] = next;
    this.#words[this.#at / 4 + 1] = (encoding << ENCODING_SHIFT) | (type << 16) | slot;
    this.#at = next;
    Atomics.store(this.#words, 0, next);
  }
}
