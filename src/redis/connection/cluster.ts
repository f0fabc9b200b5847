// All the keys of a queue or a stream lie in one slot, so a plain connection to that slot's node serves.
// ioredis's `Cluster` would resend commands unasked, and hide the connection that a `Connection` must watch.
import { connect, Socket } from "node:net";
import { connect as connectSecurely } from "node:tls";
import type { RedisOptions } from "ioredis";
import { ioredis } from "../peers.ts";
import { askOnce } from "./ask-once.ts";

interface Node {
  readonly host: string;
  readonly port: number;
}

/** A row of CLUSTER SLOTS. The primary comes first. */
type Range = [first: number, last: number, ...nodes: [host: string | null, port: number][]];

/** The part of a key that decides its slot, if braces mark one. */
export function hashTagOf(key: string): string | undefined {
  return /^[^{]*\{([^}]+)\}/.exec(key)?.[1];
}

/** Makes an ioredis connector that asks, at each attempt, which node has `key`. */
export function clusterConnector(options: RedisOptions, key: string): NonNullable<RedisOptions["Connector"]> {
  const { host = "localhost", port = 6379, family, tls, natMap, disconnectTimeout = 0 } = options;
  const seed: Node = { host, port };
  let nodes = [seed];
  let turn = 0;

  const mapped = (node: Node): Node => {
    const name = `${node.host}:${node.port}`;
    return (typeof natMap === "function" ? natMap(name) : natMap?.[name]) ?? node;
  };

  async function findOwner(): Promise<Node> {
    // Each in turn, since one may be down, or cut off and out of date.
    const asked = nodes[turn++ % nodes.length] ?? seed;
    const [slot, ranges] = await askOnce({ ...options, ...asked }, (client) =>
      Promise.all([client.cluster("KEYSLOT", key), client.cluster("SLOTS") as Promise<unknown>]),
    );
    const known = new Map([[`${host}:${port}`, seed]]);
    let owner: Node | undefined;
    for (const [first, last, ...members] of ranges as Range[]) {
      const group = members.map(([host, port]) => mapped({ host: host || asked.host, port }));
      for (const node of group) known.set(`${node.host}:${node.port}`, node);
      if (first <= slot && slot <= last) [owner] = group;
    }
    nodes = [...known.values()];
    if (owner === undefined) throw new Error(`CLUSTERDOWN no node has slot ${slot}`);
    return owner;
  }

  return class extends ioredis.AbstractConnector {
    constructor() {
      super(disconnectTimeout);
    }

    async connect(emit: (event: "error", error: Error) => void): Promise<Socket> {
      this.connecting = true;
      const owner = await findOwner().catch((error) => emit("error", error));
      if (!this.connecting) throw new Error("Connection is closed.");
      // ioredis tries again after a dead socket, and never after a rejection.
      if (!owner) return new Socket().destroy();
      const target = { ...owner, family };
      this.stream = tls ? connectSecurely(Object.assign(target, tls)) : connect(target);
      return this.stream;
    }
  };
}
