import type { Redis, RedisOptions } from "ioredis";
import { ignore } from "../../internal/calls/calls.ts";
import { ioredis } from "../peers.ts";
import { setReadyCheck, unsubscribeFromSentinels } from "../private/ioredis.ts";
import { askOnce } from "./ask-once.ts";
import { isTransient } from "./failures.ts";
import { checkCommand, type Requirements, withKeysNamed } from "./requirements.ts";
import { SILENCE_MS, watchSilence } from "./silence.ts";

/** What the clients of one pool, server, channel or receiver share. */
export interface ClientGroup {
  readonly requirements: Requirements;
  readonly isCluster: boolean;
  readonly clients: Set<Client>;
}

/** Runs one of several Lua scripts. */
export type Scripts<Name> = (name: Name, keys: string[], args: (string | number)[]) => Promise<unknown>;

/** The header of a script that a full Redis must refuse. All others still run, so that it can drain. */
export const UNLESS_FULL = "#!lua";

/** An ioredis client that is ready only on a node that meets its requirements, and else reconnects. */
export class Client extends ioredis.Redis {
  readonly #group: ClientGroup;
  readonly #silenceMs: number;
  readonly #stopWatching: () => void;
  #isEnded = false;

  constructor(options: RedisOptions, group: ClientGroup, silenceMs: number) {
    super(options as object);
    this.#group = group;
    this.#silenceMs = silenceMs;
    this.options.reconnectOnError = (error) => this.#onRefusal(error);
    const check = (client: Redis): Promise<unknown> => client.eval(...checkCommand(group.requirements));
    setReadyCheck(this, () =>
      check(this).catch((error) => Promise.reject(withKeysNamed(error, group.requirements))),
    );
    // Without a listener, ioredis would print each failed attempt to reconnect.
    this.on("error", ignore);
    this.on("close", () => unsubscribeFromSentinels(this));
    this.#stopWatching = watchSilence(this, silenceMs, () => askOnce(this.options, check, SILENCE_MS));
    group.clients.add(this);
  }

  /** Makes scripts callable by name. The source of each is sent once for each connection. */
  defineScripts<Name extends string>(sources: Record<Name, string>): Scripts<Name> {
    for (const [name, lua] of Object.entries<string>(sources)) this.defineCommand(name, { lua });
    return (name, keys, args) =>
      Reflect.apply(Reflect.get(this, name) as never, this, [keys.length, keys, args]);
  }

  /** Adds a header to every script, BullMQ's too, so that a replica refuses even one that only reads. */
  override defineCommand(name: string, definition: Parameters<Redis["defineCommand"]>[1]): void {
    const header = definition.lua.startsWith(UNLESS_FULL) ? "" : "#!lua flags=allow-oom\n";
    super.defineCommand(name, { ...definition, lua: header + definition.lua });
  }

  /** BullMQ waits for jobs on a duplicate. */
  override duplicate(override?: Partial<RedisOptions>): never {
    return new Client({ ...this.options, ...override }, this.#group, this.#silenceMs) as never;
  }

  override connect(): Promise<void> {
    return this.#isEnded ? Promise.reject(new Error("Connection is closed.")) : super.connect();
  }

  override disconnect(reconnect = false): void {
    // ioredis asks once for each refused command, and would add a listener to the socket each time.
    if (!reconnect || this.stream?.writable) super.disconnect(reconnect);
  }

  /** Unlike after `disconnect`, BullMQ cannot reconnect the client after this. */
  disconnectForGood(): void {
    this.#isEnded = true;
    this.#group.clients.delete(this);
    this.#stopWatching();
    if (this.status !== "end") this.disconnect();
  }

  /** Tells ioredis to reconnect and fail the command (1), to reconnect and resend it (2), or neither. */
  #onRefusal(error: Error): 1 | 2 | false {
    if (this.status !== "ready" || !isTransient(error, this.#group.isCluster)) return false;
    this.emit("error", error);
    // Clients that only read or subscribe get no refusal, and would stay on the wrong node.
    for (const other of this.#group.clients) {
      if (other !== this && other.status === "ready") other.disconnect(true);
    }
    return this.options.enableOfflineQueue ? 2 : 1;
  }
}
