import { EventEmitter } from "node:events";
import {
  arenaChannel,
  cappedChannel,
  eventChannel,
  httpChannel,
  portChannel,
  portReceiver,
  queueChannel,
  trackingChannel,
} from "allokit";
import { channelContract, failingChannel, testingChannel } from "allokit/testing";
import { describe, expect, test } from "vitest";
import { drain, mailbox } from "./transports.ts";

const queue = (capacity) => (deliver) => {
  const channel = queueChannel({ capacity });
  drain(channel, deliver);
  return channel;
};
const plain = (deliver) => async (message) => deliver(message);

describe.each(
  Object.entries({
    queue: queue(4),
    rendezvous: queue(0),
    emitter: (deliver) => eventChannel(new EventEmitter().on("mail", deliver), "mail"),
    target: (deliver) => {
      const bus = new EventTarget();
      bus.addEventListener("mail", (event) => deliver(event.detail));
      return eventChannel(bus, "mail");
    },
    http: async (deliver) => httpChannel(await mailbox(deliver)),
    port: (deliver) => {
      const { port1, port2 } = new MessageChannel();
      drain(portReceiver(port2), deliver);
      return portChannel(port1, { capacity: 3 });
    },
    tracking: (deliver) => trackingChannel(plain(deliver)),
    capped: (deliver) => cappedChannel(plain(deliver), { concurrency: 1, rate: { messages: 10, perMs: 5 } }),
    arena: (deliver) => arenaChannel(plain(deliver)),
    failing: (deliver) => failingChannel(plain(deliver), { failAt: 1e6 }),
    testing: (deliver) => testingChannel(plain(deliver)),
    "arena over capped over queue": (deliver) =>
      arenaChannel(cappedChannel(queue(1)(deliver), { concurrency: 2 })),
  }),
)("%s", (_name, create) => {
  for (const { name, run } of channelContract(create)) test(name, run);
});

test.each([
  ["alters messages", /exactly/, (deliver) => async (message) => deliver(String(message))],
  ["delivers twice", /once/, (deliver) => async (message) => [deliver(message), deliver(message)]],
  ["ignores its signal", /aborted/, plain],
  [
    "leaves a listener",
    /listener/,
    () =>
      async (_message, { signal }) =>
        signal.addEventListener("abort", () => {}),
  ],
])("a channel that %s fails the contract", async (_fault, name, create) => {
  const check = channelContract(create).find((candidate) => name.test(candidate.name));
  await expect(check.run()).rejects.toMatchObject({ code: "ERR_ASSERTION" });
});
