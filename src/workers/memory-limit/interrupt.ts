// The ways to make a busy thread run a script.
import type { Session } from "node:inspector";
import { discardConsoleEntries } from "../../platform/inspector/console-entries.ts";
import { builtin, threads } from "../../platform/node.ts";
import { PROBE } from "../runtime/host.ts";

/** The main thread keeps its `Forwarder` on `node:worker_threads`, which Jest's contexts share, under this symbol. */
const KEY = "allokit.forwarder";
// The key is written out, because a bundler keeps a template with a variable in it.
const FORWARDER = 'process.getBuiltinModule("worker_threads")[Symbol.for("allokit.forwarder")]';

/** Only the main thread can reach workers. So it has one of these, for every pool and copy of the library. */
interface Forwarder {
  /** Opens a session to a worker, which lasts until that ends. */
  attach(threadId: number): void;
  /** Runs a script on a worker, if it is attached. */
  evaluate(threadId: number, expression: string): void;
}

/** The error of a run whose limit cannot be enforced. */
export function cannotWatch(subject: string, why: string, options?: ErrorOptions): Error {
  return new Error(`${subject} cannot be enforced, as this runtime cannot watch a thread: ${why}`, options);
}

/** Refuses a runtime on which a limit would silently not apply. */
export function checkWatchable(subject = "run: maxMemoryBytes"): void {
  const { versions, features, permission } = process;
  if (versions.bun !== undefined || versions.deno !== undefined)
    throw cannotWatch(subject, "that needs Node's inspector");
  if (!features.inspector) throw cannotWatch(subject, "it was built without an inspector");
  if (permission !== undefined && !permission.has("inspector"))
    throw cannotWatch(
      subject,
      "its permission model bars the inspector. On Node 24 or later, pass --allow-inspector",
    );
  // Loaded now, since the script that attaches a worker must not interrupt the loading.
  builtin("inspector");
}

/** Runs a script on the main thread. Node prints a line about a debugger if it exits while connected. */
export function interruptMainThread(expression: string): void {
  const session = new (builtin("inspector").Session)();
  session.connectToMainThread();
  session.post("Runtime.evaluate", { expression, silent: true });
  session.disconnect();
}

/** The main thread runs this from its text, so it refers to nothing outside itself. */
function createForwarder(prepare: (session: Session) => void): Forwarder {
  const session = new (process.getBuiltinModule("inspector").Session)();
  const sessionIds = new Map<number, string>();
  /** For each session, how many scripts its worker has yet to answer. */
  const unanswered = new Map<string, number>();
  const count = (sessionId: string, change: number): unknown =>
    unanswered.set(sessionId, (unanswered.get(sessionId) ?? 0) + change);
  let isExiting = false;
  let wantedId = 0;
  let unwanted: string[] = [];
  session.connect();
  prepare(session);
  session.on("NodeWorker.attachedToWorker", ({ params: { sessionId, workerInfo } }) => {
    if (Number(/\d+/.exec(workerInfo.title)) === wantedId) sessionIds.set(wantedId, sessionId);
    else unwanted.push(sessionId);
  });
  session.on("NodeWorker.receivedMessageFromWorker", ({ params }) => count(params.sessionId, -1));
  // Node terminates each worker once, and waits for it. If that fell within a script, it would wait for ever.
  process.on("exit", () => {
    isExiting = true;
    // The program goes on if it emitted the event itself, or caught what a later listener threw.
    process.getBuiltinModule("timers").setImmediate(() => {
      isExiting = false;
    });
    const cell = new Int32Array(new SharedArrayBuffer(4));
    for (let leftMs = 5000; leftMs > 0 && Math.max(...unanswered.values()) > 0; leftMs--)
      Atomics.wait(cell, 0, 0, 1);
  });
  session.on("NodeWorker.detachedFromWorker", ({ params }) => {
    unanswered.delete(params.sessionId);
    for (const [threadId, sessionId] of sessionIds)
      if (sessionId === params.sessionId) sessionIds.delete(threadId);
  });
  return {
    attach(threadId) {
      wantedId = threadId;
      // Node can only attach to all workers at once. The others are let go, or they would keep what they log.
      session.post("NodeWorker.enable", { waitForDebuggerOnStart: false });
      session.post("NodeWorker.disable");
      for (const sessionId of unwanted) session.post("NodeWorker.detach", { sessionId });
      unwanted = [];
    },
    evaluate(threadId, expression) {
      const sessionId = sessionIds.get(threadId);
      if (sessionId === undefined || isExiting) return;
      count(sessionId, 1);
      const message = JSON.stringify({
        id: 1,
        method: "Runtime.evaluate",
        params: { expression, silent: true },
      });
      session.post("NodeWorker.sendMessageToWorker", { sessionId, message });
    },
  };
}

/**
 * Lets `interruptWorker` reach this worker from now on.
 *
 * The worker has to ask for that itself. While the main thread handles a message from another thread, it hears
 * of no worker's end. At any other time, a worker that ends during `NodeWorker.enable` crashes Node.
 */
export function attachThisWorker(): void {
  const session = new (builtin("inspector").Session)();
  session.connect();
  discardConsoleEntries(session);
  interruptMainThread(
    `(${FORWARDER} ??= (${createForwarder})(${discardConsoleEntries})).attach(${threads.threadId})`,
  );
}

/** Has a worker call its limiter's `probe`. A worker that has not attached itself yet is not reached. */
export function interruptWorker(threadId: number): void {
  if (threads.isMainThread)
    (Reflect.get(threads, Symbol.for(KEY)) as Forwarder | undefined)?.evaluate(threadId, PROBE);
  else interruptMainThread(`${FORWARDER}?.evaluate(${threadId}, ${JSON.stringify(PROBE)})`);
}
