// The ways to make a busy thread run a script.
import { builtin, threads } from "../../internal/platform/node.ts";
import { PROBE } from "../runtime/host.ts";

/** Names the channel to the main thread, and the environment data that says that it listens. */
const FORWARDER = "allokit.interrupts";

/** The error of a run whose limit cannot be enforced. */
export function cannotWatch(why: string, options?: ErrorOptions): Error {
  return new Error(
    `run: maxMemoryBytes cannot be enforced, as this runtime cannot watch a thread: ${why}`,
    options,
  );
}

/** Refuses a runtime on which a limit would silently not apply. */
export function checkWatchable(): void {
  const { versions, features, permission } = process;
  if (versions.bun !== undefined || versions.deno !== undefined)
    throw cannotWatch("that needs Node's inspector");
  if (!features.inspector) throw cannotWatch("it was built without an inspector");
  if (permission !== undefined && !permission.has("inspector"))
    throw cannotWatch("its permission model bars the inspector");
}

/** Runs a script on the main thread. Node prints a line about a debugger if it exits while connected. */
export function interruptMainThread(expression: string): void {
  const session = new (builtin("inspector").Session)();
  session.connectToMainThread();
  session.post("Runtime.evaluate", { expression, silent: true });
  session.disconnect();
}

/**
 * Only the main thread can reach workers. This has it forward their interrupts, from now on and for every pool.
 *
 * It must be called on a worker. Within a message from another thread, the main one hears of no worker's
 * end; anywhere else, one that falls within `NodeWorker.enable` crashes Node.
 */
export function ensureForwarding(): void {
  if (threads.getEnvironmentData(FORWARDER)) return;
  const message = JSON.stringify({
    id: 1,
    method: "Runtime.evaluate",
    params: { expression: PROBE, silent: true },
  });
  interruptMainThread(`{
    const threads = process.getBuiltinModule("worker_threads");
    if (!threads.getEnvironmentData("${FORWARDER}")) {
      threads.setEnvironmentData("${FORWARDER}", true);
      const session = new (process.getBuiltinModule("inspector").Session)();
      const threadIds = new Map();
      session.connect();
      session.on("NodeWorker.attachedToWorker", ({ params }) =>
        threadIds.set(params.sessionId, Number(/[0-9]+/.exec(params.workerInfo.title))));
      session.on("NodeWorker.detachedFromWorker", ({ params }) => threadIds.delete(params.sessionId));
      session.post("NodeWorker.enable", { waitForDebuggerOnStart: false });
      new threads.BroadcastChannel("${FORWARDER}").unref().onmessage = ({ data }) => {
        for (const [sessionId, threadId] of threadIds)
          if (threadId === data)
            session.post("NodeWorker.sendMessageToWorker", { sessionId, message: ${JSON.stringify(message)} });
      };
    }
  }`);
}

/** Has a worker call its limiter's `probe`. */
export function interruptWorker(threadId: number): void {
  const channel = new threads.BroadcastChannel(FORWARDER);
  channel.postMessage(threadId);
  channel.close();
}
