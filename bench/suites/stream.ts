import { fork } from "node:child_process";
import { Worker } from "node:worker_threads";
import { processPool, runStream, type ThreadPool, workerPool } from "allokit";
import { rows } from "../tasks.ts";
import type { Setup, Workload } from "../workload.ts";

const ROWS = 5000;
const PEER = new URL("../stream-peer.js", import.meta.url);

function streamed(create: () => ThreadPool): Setup {
  return () => {
    const pool = create();
    return {
      async run() {
        let last = -1;
        for await (const { id } of runStream(pool, rows, ROWS)) last = id;
        return last;
      },
    };
  };
}

function throughChannel(create: () => ThreadPool): Setup {
  return () => {
    const pool = create();
    return { run: () => pool.run(rows, ROWS, { channel: async () => {} }) };
  };
}

/** The peer sends as fast as it can, with no backpressure. */
function bare(start: () => [source: NodeJS.EventEmitter, ask: () => void]): Setup {
  return () => {
    const [source, ask] = start();
    let done: (value: unknown) => void;
    source.on("message", ({ id }) => id === ROWS - 1 && done(id));
    return {
      run: () =>
        new Promise((resolve) => {
          done = resolve;
          ask();
        }),
    };
  };
}

function workload(title: string, create: () => ThreadPool, peerName: string, peer: Setup): Workload {
  return {
    title,
    operations: ROWS,
    contenders: { runStream: streamed(create), channel: throughChannel(create), [peerName]: peer },
    ratios: [
      ["runStream", peerName, 1],
      ["channel", peerName, 1],
    ],
  };
}

/** A generator task beside a bare worker or child that sends the same objects. */
export const workloads: Workload[] = [
  workload(
    "small objects from a thread",
    () => workerPool({ threads: 1 }),
    "postMessage",
    bare(() => {
      const worker = new Worker(PEER);
      return [worker, () => worker.postMessage(ROWS)];
    }),
  ),
  workload(
    "small objects from a process",
    () => processPool({ processes: 1 }),
    "process.send",
    bare(() => {
      const child = fork(PEER, []);
      return [child, () => child.send(ROWS)];
    }),
  ),
];
