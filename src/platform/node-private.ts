// Every use of a Node field that is private, or that @types/node leaves out. None has a public equivalent.
// test/internal/node-private.test.ts fails when Node changes one of them.
import type { ServerResponse } from "node:http";
import type { Socket } from "node:net";
import type { Serializer } from "node:v8";
import { builtin } from "./node.ts";

type Exits = Record<"reallyExit" | "_kill", (...args: unknown[]) => unknown>;

/** Ends this thread. `process.exit` would run the exit listeners, and a task may have replaced it. */
export function exitWithoutListeners(code: number): void {
  (process as unknown as Exits).reallyExit(code);
}

/** Runs the native calls behind `process.exit` and `process.kill` through `wrapper`. A kill's `args` are two numbers. */
export function wrapExitAndKill(wrapper: (proceed: () => unknown, args: unknown[]) => unknown): void {
  const exits = process as unknown as Exits;
  for (const name of ["reallyExit", "_kill"] as const) {
    const original = exits[name];
    exits[name] = (...args) => wrapper(() => original.apply(process, args), args);
  }
}

/** Whether the client waits for `100 Continue`. Node sends that itself, unless `checkContinue` is handled. */
export function awaitsContinue(response: ServerResponse): boolean {
  const { _expect_continue, _sent100 } = response as { _expect_continue?: boolean; _sent100?: boolean };
  return _expect_continue === true && !_sent100;
}

/** The response whose turn it is on a connection, for a request that does not lead to its own. */
export function currentResponseOn(socket: Socket): ServerResponse | undefined {
  return (socket as { _httpMessage?: ServerResponse | null })._httpMessage ?? undefined;
}

interface StreamHandle {
  bytesWritten?: number;
  writeQueueSize?: number;
  _parent?: StreamHandle;
}

/**
 * How many bytes the system has taken from a socket, if it is a real one. The public counts move only
 * when a whole write ends, however large it is.
 */
export function bytesSent(socket: Socket): number | undefined {
  const handle = (socket as { _handle?: StreamHandle })._handle;
  // Under TLS, the parent is the TCP handle.
  const { bytesWritten, writeQueueSize } = handle?._parent ?? handle ?? {};
  return bytesWritten === undefined || writeQueueSize === undefined
    ? undefined
    : bytesWritten - writeQueueSize;
}

/** A V8 serializer that throws a `DataCloneError`, and passes each native object to a callback. */
export function newSerializer(_writeHostObject: (native: object) => void): Serializer {
  // Not an arrow function, since Node calls it with and without `new`.
  function _getDataCloneError(message: string): DOMException {
    return new DOMException(message, "DataCloneError");
  }
  return Object.assign(new (builtin("v8").Serializer)(), { _getDataCloneError, _writeHostObject });
}

/**
 * The native half of one of Node's modules. Only there can a check see a synchronous function
 * that was saved before it began, as in `const { readFileSync } = require("node:fs")`.
 */
export function nativeBinding(name: "fs" | "spawn_sync"): object | undefined {
  try {
    return (process as unknown as { binding(name: string): object }).binding(name);
  } catch {
    // The permission model refuses it. The public functions are still watched.
    return undefined;
  }
}
