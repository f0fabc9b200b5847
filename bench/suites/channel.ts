import { MessageChannel, Worker } from "node:worker_threads";
import {
  arenaChannel,
  type Channel,
  cappedChannel,
  portReceiver,
  queueChannel,
  trackingChannel,
} from "allokit";
import type { PeerData } from "../port-peer.ts";
import type { Setup, Workload } from "../workload.ts";

const MESSAGES = 10_000;

function acrossThreads(message: unknown, isBare: boolean): Setup {
  return () => {
    const { port1, port2 } = new MessageChannel();
    const workerData: PeerData = { port: port2, isBare, message };
    const peer = new Worker(new URL("../port-peer.js", import.meta.url), {
      workerData,
      transferList: [port2],
    });
    const iterator = isBare ? undefined : portReceiver(port1)[Symbol.asyncIterator]();
    const run = async (): Promise<void> => {
      peer.postMessage(MESSAGES);
      let left = MESSAGES;
      if (iterator !== undefined) while (left-- > 0) await iterator.next();
      else
        await new Promise<void>((resolve) =>
          port1.removeAllListeners("message").on("message", () => --left === 0 && resolve()),
        );
    };
    return { run, close: () => peer.terminate() };
  };
}

function ports(what: string, message: unknown, target?: number): Workload {
  return {
    title: `across threads, ${what}`,
    operations: MESSAGES,
    contenders: { portChannel: acrossThreads(message, false), postMessage: acrossThreads(message, true) },
    ratios: [["portChannel", "postMessage", target]],
  };
}

function wrapped(wrap: (parent: Channel<number>) => Channel<number>): Setup {
  return () => {
    const send = wrap(async () => {});
    return {
      run: async () => {
        for (let index = 0; index < MESSAGES; index++) await send(index);
      },
    };
  };
}

function aborts(count: number): Setup {
  return async () => {
    const queue = queueChannel<number>({ capacity: 0 });
    const controllers = Array.from({ length: count }, () => new AbortController());
    const sends = Promise.allSettled(controllers.map(({ signal }) => queue(0, { signal })));
    const startMs = performance.now();
    // A stride that shares no factor with the count visits every sender once, in no useful order.
    for (let step = 0; step < count; step++) controllers[(step * 61_803) % count]?.abort("aborted");
    await sends;
    return { figures: { "ns/abort": ((performance.now() - startMs) * 1e6) / count } };
  };
}

/** The port beside its peer, and what each wrapper adds to a send. */
export const workloads: Workload[] = [
  ports("numbers", 42, 3),
  ports("short strings", "this is CONFITURE", 3),
  ports("small objects", { id: 7, done: 0.5, file: "a.txt" }, 3),
  ports("dates, which go over the port", new Date(0)),
  {
    title: "a send through each wrapper",
    operations: MESSAGES,
    contenders: {
      "no wrapper": wrapped((parent) => parent),
      tracking: wrapped((parent) => trackingChannel(parent)),
      capped: wrapped((parent) => cappedChannel(parent, { concurrency: 8, maxQueued: 8 })),
      arena: wrapped((parent) => arenaChannel(parent)),
    },
  },
  {
    title: "aborting waiting senders in scattered order",
    contenders: { "10 thousand": aborts(1e4), "100 thousand": aborts(1e5) },
    ratios: [["100 thousand", "10 thousand"]],
  },
];
