// The ways to make a busy thread run a script.
import type { Session } from "node:inspector";
import { builtin, threads } from "../../platform/node.ts";
import { PROBE } from "../runner/host.ts";

const MESSAGE = /* @__PURE__ */ JSON.stringify({
  id: 1,
  method: "Runtime.evaluate",
  params: { expression: PROBE, silent: true },
});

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
export function pokeMainThread(expression: string): void {
  const session = new (builtin("inspector").Session)();
  session.connectToMainThread();
  session.post("Runtime.evaluate", { expression, silent: true });
  session.disconnect();
}

/** Only the main thread can reach workers, so this does there, in one go, what `WorkerPoker` does. */
function relayScript(threadId: number): string {
  return `{
    const session = new (process.getBuiltinModule("inspector").Session)();
    const found = [];
    session.connect();
    session.on("NodeWorker.attachedToWorker", ({ params }) => {
      if (params.workerInfo.title.startsWith("[worker ${threadId}]")) found.push(params.sessionId);
    });
    session.post("NodeWorker.enable", { waitForDebuggerOnStart: false });
    for (const sessionId of found)
      session.post("NodeWorker.sendMessageToWorker", { sessionId, message: ${JSON.stringify(MESSAGE)} });
    session.disconnect();
  }`;
}

/** Pokes the threads of one pool. It is connected only while one that has been poked lives. */
export class WorkerPoker {
  readonly #poked = new Set<number>();
  /** The inspector's name for each thread of the process. */
  readonly #sessionIds = new Map<number, string>();
  #session: Session | undefined;

  /** Has a thread call its meter's `probe`. */
  poke(threadId: number): void {
    if (!threads.isMainThread) {
      pokeMainThread(relayScript(threadId));
      return;
    }
    this.#poked.add(threadId);
    this.#session ??= this.#connect();
    const sessionId = this.#sessionIds.get(threadId);
    if (sessionId !== undefined)
      this.#session.post("NodeWorker.sendMessageToWorker", { sessionId, message: MESSAGE });
  }

  /** Notes that a thread has ended. */
  forget(threadId: number): void {
    if (!this.#poked.delete(threadId) || this.#poked.size > 0) return;
    this.#session?.disconnect();
    this.#session = undefined;
    this.#sessionIds.clear();
  }

  #connect(): Session {
    const session = new (builtin("inspector").Session)();
    session.connect();
    session.on("NodeWorker.attachedToWorker", ({ params: { sessionId, workerInfo } }) => {
      this.#sessionIds.set(Number(/\d+/.exec(workerInfo.title)), sessionId);
    });
    session.on("NodeWorker.detachedFromWorker", ({ params }) => {
      for (const [threadId, id] of this.#sessionIds)
        if (id === params.sessionId) this.#sessionIds.delete(threadId);
    });
    session.post("NodeWorker.enable", { waitForDebuggerOnStart: false });
    return session;
  }
}
