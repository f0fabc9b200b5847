import { clearInterval, setInterval } from "node:timers";
import { messageOf, show } from "../../common/text.ts";
import { ignore } from "../../internal/calls/calls.ts";
import { Gate } from "../../internal/calls/gate.ts";
import { type Waiter, WaitQueue } from "../../internal/calls/wait-queue.ts";
import { detached } from "../../platform/context.ts";
import type { Scripts } from "../connection/client.ts";
import { type Connection, MAX_BLOCK_MS } from "../connection/connection.ts";
import { readEntry } from "../format/records.ts";
import { DEAD_LETTER, LEAVE, RENEW, REPORT, TAKE } from "./scripts.ts";

/** The checked options of a receiver. */
export interface ConsumerSettings {
  readonly stream: string;
  /** The stream of the entries that cannot be decoded. */
  readonly deadLetters: string;
  readonly group: string;
  readonly consumer: string;
  readonly leaseMs: number;
  readonly report: (error: Error) => void;
}

/** A message, and the id under which it is acknowledged. */
export interface Delivery {
  readonly id: string;
  readonly message: unknown;
}

interface WaitingReceive extends Waiter<WaitingReceive> {
  readonly resolve: (delivery: Delivery) => void;
}

const SCRIPTS = { LEAVE, RENEW, REPORT, DEAD_LETTER, TAKE };

/**
 * One member of a consumer group. It takes an entry only when a receive waits for one, so that nothing
 * sits here while another consumer is idle. It waits with a plain XREAD, which consumes nothing.
 */
export class Consumer {
  readonly #connection: Connection;
  readonly #watcher: Connection;
  readonly #settings: ConsumerSettings;
  readonly #scripts: Scripts<keyof typeof SCRIPTS>;
  /** One script at a time, so that each is told the state that the last one left. */
  readonly #gate = new Gate({ noun: "message", concurrency: 1 });
  readonly #waiters = new WaitQueue<WaitingReceive>((at) => `a receive from a Redis stream${at}`);
  /** What became of each entry that was handed out, until Redis has been told. */
  readonly #entries = new Map<string, "held" | "handled" | "returned">();
  #renewer: NodeJS.Timeout | undefined;
  #isRenewing = false;
  #isPumping = false;

  constructor(connection: Connection, watcher: Connection, settings: ConsumerSettings) {
    this.#connection = connection;
    this.#watcher = watcher;
    this.#settings = settings;
    this.#scripts = connection.client.defineScripts(SCRIPTS);
  }

  /** Creates the group if need be, and starts to renew the lease. */
  async join(): Promise<void> {
    await this.#run("RENEW");
    this.#renewer = setInterval(() => void this.#renew(), this.#settings.leaseMs / 4).unref();
  }

  /** Acknowledges the entries in `handled`, and takes the next message, which is then held. */
  next(handled: readonly string[], signal: AbortSignal | undefined): Promise<Delivery> {
    const hasChanges = this.#mark(handled, "handled");
    const delivery = new Promise<Delivery>((resolve, reject) => {
      signal?.throwIfAborted();
      this.#waiters.push({ resolve, reject, signal, previous: undefined, next: undefined });
    });
    // A new pump tells Redis with its first call. One that runs already may be waiting for an entry.
    if (!this.#isPumping && this.#waiters.length > 0) void detached(() => this.#pump());
    else if (hasChanges) this.#run("REPORT").catch(ignore);
    return delivery;
  }

  /** Acknowledges every entry that is held, and resolves once Redis knows. */
  async acknowledge(): Promise<void> {
    this.#mark([...this.#entries.keys()], "handled");
    await this.#run("REPORT");
  }

  /** Lets any consumer have an entry again, if it is still held. */
  giveBack(id: string): void {
    // If this fails, the next call tells Redis, or else the lease runs out.
    if (this.#mark([id], "returned")) this.#run("REPORT").catch(ignore);
  }

  /** Fails the receives that wait with `error`, gives back what is held, and disconnects. */
  async close(error: Error): Promise<void> {
    clearInterval(this.#renewer);
    this.#waiters.rejectAll(error);
    this.#watcher.close();
    // Without Redis nothing is lost: the lease runs out, and the entries are delivered again.
    await this.#run("LEAVE").catch(ignore);
    this.#connection.close();
  }

  #mark(ids: readonly string[], status: "handled" | "returned"): boolean {
    const held = ids.filter((id) => this.#entries.get(id) === "held");
    for (const id of held) this.#entries.set(id, status);
    return held.length > 0;
  }

  /** Runs a script, which also tells Redis what became of the entries. */
  #run(name: keyof typeof SCRIPTS, ...extra: string[]): Promise<unknown> {
    const { stream, deadLetters, group, consumer, leaseMs } = this.#settings;
    const step = async (): Promise<unknown> => {
      const state = { held: [] as string[], handled: [] as string[], returned: [] as string[] };
      for (const [id, status] of this.#entries) state[status].push(id);
      const args = [group, consumer, leaseMs, JSON.stringify(state), ...extra];
      const reply = await this.#scripts(name, [stream, deadLetters], args);
      for (const id of [...state.handled, ...state.returned]) this.#entries.delete(id);
      return reply;
    };
    return this.#gate.admit(undefined, 0, () => this.#connection.call(step));
  }

  async #renew(): Promise<void> {
    if (this.#isRenewing) return;
    this.#isRenewing = true;
    // The next receive meets the same failure, and reports it.
    await this.#run("RENEW").catch(ignore);
    this.#isRenewing = false;
  }

  async #pump(): Promise<void> {
    this.#isPumping = true;
    while (this.#waiters.length > 0) {
      try {
        const [id, fields] = (await this.#run("TAKE")) as [string, string[]?];
        if (fields !== undefined) await this.#deliver(id, fields);
        else if (this.#waiters.length > 0) await this.#waitForEntryAfter(id);
      } catch (error) {
        this.#waiters.rejectAll(error);
      }
    }
    this.#isPumping = false;
  }

  async #deliver(id: string, fields: string[]): Promise<void> {
    const { stream, deadLetters, report } = this.#settings;
    this.#entries.set(id, "held");
    if (this.#waiters.length === 0) return this.giveBack(id);
    try {
      const what = `Entry ${id} of stream ${show(stream)}, now in ${show(deadLetters)},`;
      const message = readEntry(what, fields);
      this.#waiters.shift()?.resolve({ id, message });
    } catch (error) {
      this.#entries.delete(id);
      await this.#run("DEAD_LETTER", id, messageOf((error as Error).cause));
      report(error as Error);
    }
  }

  /** Gives up early as well, since no entry arrives when another consumer dies or gives one back. */
  #waitForEntryAfter(id: string): Promise<unknown> {
    const { stream, leaseMs } = this.#settings;
    const blockMs = Math.min(MAX_BLOCK_MS, Math.ceil(leaseMs / 4));
    return this.#watcher.call((client) => client.xread("COUNT", 1, "BLOCK", blockMs, "STREAMS", stream, id));
  }
}
