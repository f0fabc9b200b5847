import type { ChildProcess } from "node:child_process";
import type { Socket } from "node:net";
import { type Frame, frameReader } from "./frames.ts";
import { killLeftovers, killTree } from "./kill.ts";
import { Fd } from "./protocol.ts";
import { STOP_SIGNALS } from "./signals.ts";

/** A preloaded module could send the signal every time, so there has to be a bound. */
const MAX_RESTARTS = 3;

/** What a `Child` reports to. */
export interface ChildListener {
  onFrame(frame: Frame): void;
  /** All whole frames of one chunk have been passed to `onFrame`. */
  onRead(): void;
  onError(cause: unknown): void;
  /** The child has ended, and all that it wrote has been read. */
  onClose(code: number | null, signal: string | null): void;
}

/**
 * A child process and its pipes. A child cannot ignore the stop signals until Node has started. If one of them
 * ends it before it has said anything, another child takes its place, and the listener is not told.
 */
export class Child {
  readonly #spawn: () => ChildProcess;
  readonly #listener: ChildListener;
  #process: ChildProcess;
  /** What has been written to a child that has not answered yet. A replacement needs it too. */
  #unanswered: [fd: number, chunk: Uint8Array][] | undefined = [];
  #restarts = 0;
  #keepsAlive = true;

  constructor(spawn: () => ChildProcess, listener: ChildListener) {
    this.#spawn = spawn;
    this.#listener = listener;
    this.#process = this.#start();
  }

  /** Whether it has started and has not been seen to exit. */
  get isRunning(): boolean {
    const { pid, exitCode, signalCode } = this.#process;
    return pid !== undefined && exitCode === null && signalCode === null;
  }

  /** Writes to one of its pipes. `chunk` must not change afterwards. */
  write(fd: number, chunk: Uint8Array): void {
    this.#unanswered?.push([fd, chunk]);
    pipeOf(this.#process, fd)?.write(chunk);
  }

  /** Sets whether it keeps the program alive. */
  keepAlive(isNeeded: boolean): void {
    this.#keepsAlive = isNeeded;
    for (const handle of [this.#process, ...Object.values(Fd).map((fd) => pipeOf(this.#process, fd))]) {
      if (isNeeded) handle?.ref();
      else handle?.unref();
    }
  }

  /** Kills it, and all that it has started. */
  kill(): void {
    this.#unanswered = undefined;
    if (this.isRunning) killTree(this.#process.pid as number);
  }

  #start(): ChildProcess {
    const { onFrame, onRead, onError, onClose } = this.#listener;
    const child = this.#spawn();
    child.on("error", onError);
    child.on("exit", () => killLeftovers(child.pid as number));
    // Not `exit`: all that it wrote has to be read first.
    child.on("close", (code, signal) => this.#restart(signal) || onClose(code, signal));
    const onAnswer = (): void => {
      this.#unanswered = undefined;
    };
    for (const fd of [Fd.REPORTS, Fd.REPLIES])
      pipeOf(child, fd)?.once("data", onAnswer).on("data", frameReader(onFrame, onRead));
    return child;
  }

  /** Returns whether a new process has taken the place of the one that `signal` ended. */
  #restart(signal: string | null): boolean {
    const written = this.#unanswered;
    const isStopSignal = STOP_SIGNALS.some((name) => name === signal);
    if (written === undefined || !isStopSignal || this.#restarts++ === MAX_RESTARTS) return false;
    try {
      this.#process = this.#start();
    } catch (cause) {
      this.#listener.onError(cause);
      return false;
    }
    for (const [fd, chunk] of written) pipeOf(this.#process, fd)?.write(chunk);
    this.keepAlive(this.#keepsAlive);
    return true;
  }
}

/** There is none if the system had no descriptors left. */
function pipeOf(child: ChildProcess, fd: number): Socket | undefined {
  return (child.stdio?.[fd] ?? undefined) as Socket | undefined;
}
