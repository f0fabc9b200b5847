// The ways to make a busy thread run a script.
import { builtin, threads } from "../../internal/platform/node.ts";
import { PROBE } from "../runtime/host.ts";

/** The name of the relay's channel, and of the mark that says that there is a relay. */
const RELAY = "allokit.relay";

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
 * Only the main thread can reach workers. This has it pass on their pokes, from now on and for every pool.
 *
 * It must be called on a worker. Within a message from another thread, the main one hears of no worker's
 * end; anywhere else, one that falls within `NodeWorker.enable` crashes Node.
 */
export function ensureRelay(): void {
  if (threads.getEnvironmentData(RELAY)) return;
  const message = JSON.stringify({
    id: 1,
    method: "Runtime.evaluate",
    params: { expression: PROBE, silent: true },
  });
  interruptMainThread(`{
    const threads = process.getBuiltinModule("worker_threads");
    if (!threads.getEnvironmentData("${RELAY}")) {
      threads.setEnvironmentData("${RELAY}", true);
      const session = new (process.getBuiltinModule("inspector").Session)();
      const threadIds = new Map();
      session.connect();
      session.on("NodeWorker.attachedToWorker", ({ params }) =>
        threadIds.set(params.sessionId, Number(/[0-9]+/.exec(params.workerInfo.title))));
      session.on("NodeWorker.detachedFromWorker", ({ params }) => threadIds.delete(params.sessionId));
      session.post("NodeWorker.enable", { waitForDebuggerOnStart: false });
      new threads.BroadcastChannel("${RELAY}").unref().onmessage = ({ data }) => {
        for (const [sessionId, threadId] of threadIds)
          if (threadId === data)
            session.post("NodeWorker.sendMessageToWorker", { sessionId, message: ${JSON.stringify(message)} });
      };
    }
  }`);
}

/** Has a worker call its meter's `probe`. */
export function interruptWorker(threadId: number): void {
  const channel = new threads.BroadcastChannel(RELAY);
  channel.postMessage(threadId);
  channel.close();
}
