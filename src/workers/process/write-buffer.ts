// A write to a pipe costs more than making a small value does, so a generator's values are gathered while they
// come quickly. But the next step of a generator may take any time, and the values before it must not wait for
// that. So they gather in shared memory, and the supervisor writes what the main thread has left there.
import { sleep, waitAsync } from "../../platform/clock.ts";
import { builtin } from "../../platform/node.ts";
import { blockingWriter } from "./frames.ts";

const Word = { LOCK: 0, LENGTH: 1, WRITES: 2 } as const;
const HEADER_BYTES = 16;
const CAPACITY_BYTES = 16 * 1024;

/** The supervisor writes bytes that have waited for this long. */
const MAX_DELAY_MS = 2;

/** Bytes on their way to one pipe, shared by the two threads of a child. */
export class WriteBuffer {
  readonly memory: SharedArrayBuffer;
  readonly #fd: number;
  readonly #write: (chunk: Uint8Array) => void;
  readonly #words: Int32Array;
  readonly #bytes: Uint8Array;

  constructor(fd: number, memory = new SharedArrayBuffer(HEADER_BYTES + CAPACITY_BYTES)) {
    this.memory = memory;
    this.#fd = fd;
    this.#write = blockingWriter(fd);
    this.#words = new Int32Array(memory, 0, HEADER_BYTES / 4);
    this.#bytes = new Uint8Array(memory, HEADER_BYTES);
  }

  /** Adds a chunk, on the main thread. A chunk that does not fit is written at once, after the others. */
  readonly add = (chunk: Uint8Array): void => {
    this.#lock();
    const length = this.#words[Word.LENGTH] as number;
    const fits = length + chunk.length <= CAPACITY_BYTES;
    if (fits) {
      this.#bytes.set(chunk, length);
      Atomics.store(this.#words, Word.LENGTH, length + chunk.length);
      if (length === 0) Atomics.notify(this.#words, Word.LENGTH);
    }
    this.#unlock();
    if (fits) return;
    this.flush();
    this.#write(chunk);
  };

  /** Writes all that has gathered, on the main thread. */
  flush(): void {
    this.#lock();
    try {
      this.#write(this.#bytes.subarray(0, this.#words[Word.LENGTH]));
    } finally {
      this.#written();
    }
  }

  /** On the supervisor: from now on, writes what has waited too long. It never blocks, even if the pipe is full. */
  async flushWhenStale(): Promise<never> {
    const words = this.#words;
    const write = builtin("util").promisify(builtin("fs").write);
    for (;;) {
      await waitAsync(words, Word.LENGTH, 0);
      const writes = Atomics.load(words, Word.WRITES);
      await sleep(MAX_DELAY_MS);
      if (writes !== Atomics.load(words, Word.WRITES) || !this.#tryLock()) continue;
      const bytes = this.#bytes.subarray(0, words[Word.LENGTH]);
      try {
        for (let at = 0; at < bytes.length; ) at += (await write(this.#fd, bytes, at)).bytesWritten;
      } catch {
        // The parent is gone, and this process is about to be.
      }
      this.#written();
    }
  }

  #written(): void {
    Atomics.store(this.#words, Word.LENGTH, 0);
    Atomics.add(this.#words, Word.WRITES, 1);
    this.#unlock();
  }

  #tryLock(): boolean {
    return Atomics.compareExchange(this.#words, Word.LOCK, 0, 1) === 0;
  }

  /** Only the supervisor's rare write holds the lock for long, so this polls. */
  #lock(): void {
    while (!this.#tryLock()) Atomics.wait(this.#words, Word.LOCK, 1, 0.1);
  }

  #unlock(): void {
    Atomics.store(this.#words, Word.LOCK, 0);
  }
}
