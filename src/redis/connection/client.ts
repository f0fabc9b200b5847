import type { Redis, RedisOptions } from "ioredis";
import { ignore } from "../../internal/calls/calls.ts";
import { ioredis } from "../peers.ts";
import { askOnce } from "./ask-once.ts";
import { checkOf, type Needs, withKeysNamed } from "./needs.ts";
import { isPassing } from "./reasons.ts";
import { SILENCE_MS, watchSilence } from "./silence.ts";

/** What the clients of one pool, server, channel or receiver share. */
export interface Family {
  readonly needs: Needs;
  readonly isCluster: boolean;
  readonly members: Set<Client>;
}

/** Runs a Lua script. */
export type Script = (keys: readonly string[], args: readonly (string | number)[]) => Promise<unknown>;

/** Starts a script that a full Redis must refuse. Any other runs there, or it could never drain. */
export const UNLESS_FULL = "#!lua";

/** An ioredis client that is ready only on a node that meets its needs, and leaves one that stops to. */
export class Client extends ioredis.Redis {
  readonly #family: Family;
  readonly #silenceMs: number;
  readonly #stopWatching: () => void;
  #isSevered = false;

  constructor(options: RedisOptions, family: Family, silenceMs: number) {
    super(options as object);
    this.#family = family;
    this.#silenceMs = silenceMs;
    this.options.reconnectOnError = (error) => this.#onRefusal(error);
    // ioredis has no public way to replace its check, which needs the right to INFO and lets a replica pass.
    Reflect.set(this, "_readyCheck", (pass: (error: null, info: object) => void) => this.#check(pass));
    // Without a listener, ioredis would print each failed attempt to reconnect.
    this.on("error", ignore);
    this.on("close", () => this.#leaveSentinels());
    const isReachable = (): Promise<boolean> =>
      askOnce(this.options, (client) => client.eval(...checkOf(family.needs)), SILENCE_MS).then(
        () => true,
        () => false,
      );
    this.#stopWatching = watchSilence(this, silenceMs, isReachable);
    family.members.add(this);
  }

  /** Makes a script callable. Its source is sent once for each connection. */
  defineScript(name: string, lua: string): Script {
    this.defineCommand(name, { lua });
    const command = Reflect.get(this, name) as (...args: unknown[]) => Promise<unknown>;
    return (keys, args) => command.call(this, keys.length, keys, args);
  }

  /** BullMQ's scripts come this way too. With a header, a replica refuses even one that only reads. */
  override defineCommand(name: string, definition: Parameters<Redis["defineCommand"]>[1]): void {
    const { lua } = definition;
    const header = lua.startsWith(UNLESS_FULL) ? "" : "#!lua flags=allow-oom\n";
    super.defineCommand(name, { ...definition, lua: header + lua });
  }

  /** BullMQ waits for jobs on a duplicate. */
  override duplicate(override?: Partial<RedisOptions>): never {
    return new Client({ ...this.options, ...override }, this.#family, this.#silenceMs) as never;
  }

  override connect(): Promise<void> {
    return this.#isSevered ? Promise.reject(new Error("Connection is closed.")) : super.connect();
  }

  override disconnect(reconnect = false): void {
    // ioredis asks once for each refused command, and would add a listener to the socket each time.
    if (!reconnect || this.stream?.writable) super.disconnect(reconnect);
  }

  /** Disconnects for good. BullMQ reconnects a client that merely ended. */
  sever(): void {
    this.#isSevered = true;
    this.#family.members.delete(this);
    this.#stopWatching();
    if (this.status !== "end") this.disconnect();
  }

  /** ioredis 5 goes on listening to them, and their news would end the next attempt, and the client. */
  #leaveSentinels(): void {
    const connector = Reflect.get(this, "connector");
    connector.failoverDetector?.cleanup();
    connector.failoverDetector &&= null;
  }

  #check(pass: (error: null, info: object) => void): void {
    const { stream, status } = this;
    if (status !== "connect" || !stream.writable) return;
    // A client that is not ready would hold the command back.
    this.status = "ready";
    const checking = this.eval(...checkOf(this.#family.needs));
    this.status = status;
    checking.then(
      () => stream.writable && pass(null, {}),
      (error) => {
        if (stream.writable) this.emit("error", withKeysNamed(error, this.#family.needs));
        stream.destroy();
      },
    );
  }

  /** Tells ioredis to reconnect and fail the command (1), to reconnect and resend it (2), or neither. */
  #onRefusal(error: Error): 1 | 2 | false {
    if (this.status !== "ready" || !isPassing(error, this.#family.isCluster)) return false;
    this.emit("error", error);
    // Those that only read or listen would never be told, and would stay on the wrong node.
    for (const other of this.#family.members) {
      if (other !== this && other.status === "ready") other.disconnect(true);
    }
    return this.options.enableOfflineQueue ? 2 : 1;
  }
}
