import { once } from "node:events";
import { PassThrough } from "node:stream";
import { channel as cspChannel } from "@thi.ng/csp";
import { queueChannel } from "allokit";
import { Channel as AsyncChannel } from "async-channel";
import type { Setup, Workload } from "../workload.ts";

const MESSAGES = 10_000;
const CAPACITY = 64;

interface Pipe {
  send(message: number): unknown;
  close(): unknown;
  receiver: AsyncIterable<unknown>;
  /** Returns the library's own call for one message, which a loop awaits. */
  reader(): () => unknown;
}

const PIPES: Record<string, () => Pipe> = {
  queueChannel: () => {
    const queue = queueChannel<number>({ capacity: CAPACITY });
    return { send: queue, close: queue.close, receiver: queue, reader: () => queue.receive };
  },
  "@thi.ng/csp": () => {
    const channel = cspChannel<number>(CAPACITY);
    return {
      send: (message) => channel.write(message),
      close: () => channel.close(),
      receiver: channel,
      reader: () => () => channel.read(),
    };
  },
  "async-channel": () => {
    const channel = new AsyncChannel<number>(CAPACITY);
    return {
      send: (message) => channel.push(message),
      close: () => channel.close(),
      receiver: channel,
      reader: () => () => channel.get(),
    };
  },
  "object stream": () => {
    const stream = new PassThrough({ objectMode: true, highWaterMark: CAPACITY / 2 });
    const read = (): unknown => stream.read() ?? once(stream, "readable").then(read);
    return {
      send: (message) => stream.write(message) || once(stream, "drain"),
      close: () => stream.end(),
      receiver: stream,
      reader: () => read,
    };
  },
  "web stream": () => {
    const { readable, writable } = new TransformStream({}, { highWaterMark: 1 }, { highWaterMark: CAPACITY });
    const writer = writable.getWriter();
    return {
      send: (message) => writer.write(message),
      close: () => writer.close(),
      receiver: readable,
      reader: () => {
        const reader = readable.getReader();
        return () => reader.read();
      },
    };
  },
};

async function iterate({ receiver }: Pipe): Promise<void> {
  let count = 0;
  for await (const _ of receiver) count++;
  if (count !== MESSAGES) throw new Error(`${count} of ${MESSAGES} messages arrived`);
}

async function readEach({ reader }: Pipe): Promise<void> {
  const read = reader();
  for (let count = 0; count < MESSAGES; count++) {
    if ((await read()) === undefined) throw new Error(`${count} of ${MESSAGES} messages arrived`);
  }
}

async function sendEach({ send, close }: Pipe): Promise<void> {
  for (let index = 0; index < MESSAGES; index++) await send(index);
  await close();
}

function piped(how: string, receive: (pipe: Pipe) => Promise<void>): Workload {
  const setupOf = (create: () => Pipe): Setup => {
    const run = (): Promise<unknown> => {
      const pipe = create();
      return Promise.all([sendEach(pipe), receive(pipe)]);
    };
    return () => ({ run });
  };
  return {
    title: `one awaited sender, capacity ${CAPACITY}, ${how}`,
    operations: MESSAGES,
    contenders: Object.fromEntries(Object.entries(PIPES).map(([name, create]) => [name, setupOf(create)])),
    ratios: Object.keys(PIPES)
      .slice(1)
      .map((peer) => ["queueChannel", peer]),
  };
}

/** Fills the buffer and empties it again, with no promise to await. */
function polled(offer: (message: number) => boolean, poll: () => unknown): ReturnType<Setup> {
  const run = (): void => {
    let count = 0;
    while (offer(count)) count++;
    while (poll() !== undefined) count++;
    if (count !== 2 * CAPACITY) throw new Error(`${count} calls succeeded, not ${2 * CAPACITY}`);
  };
  return { run };
}

/** The queue beside its peers. They iterate through async generators, so their best form is the read loop. */
export const workloads: Workload[] = [
  piped("a loop of awaited reads", readEach),
  piped("for await", iterate),
  {
    title: "sending and receiving without waiting",
    operations: CAPACITY,
    contenders: {
      queueChannel: () => {
        const { trySend, tryReceive } = queueChannel<number>({ capacity: CAPACITY });
        return polled(trySend, tryReceive);
      },
      "@thi.ng/csp": () => {
        const channel = cspChannel<number>(CAPACITY);
        return polled(
          (message) => channel.offer(message),
          () => channel.poll(),
        );
      },
    },
    ratios: [["queueChannel", "@thi.ng/csp"]],
  },
];
