import { EventEmitter } from "node:events";
import { eventChannel, httpChannel, portChannel, queueChannel } from "allokit";
import { expect, test } from "vitest";
import { relayMessageToRelevantChannel } from "../../examples/relay.ts";
import { drain, mailbox } from "../channel/transports.ts";
import { receiveAll } from "../fixtures/port-tasks.js";
import { poolOf } from "../workers/pools.ts";

/** Each gives a channel, and a way to end it and learn what arrived. */
const TRANSPORTS = {
  "plain functions": (got) => [async (message) => void got.push(message), () => got],
  "a queue": () => {
    const queue = queueChannel();
    return [queue, () => queue.dispose().then(() => drain(queue))];
  },
  "an event bus": (got) => [
    eventChannel(
      new EventEmitter().on("mail", (message) => got.push(message)),
      "mail",
    ),
    () => got,
  ],
  "an HTTP server": async (got) => [httpChannel(await mailbox((message) => got.push(message))), () => got],
  "a port to a thread": () => {
    const { port1, port2 } = new MessageChannel();
    const arrived = poolOf().run(receiveAll, { port: port2 }, { transfer: [port2] });
    const channel = portChannel(port1);
    return [channel, () => channel.dispose().then(() => arrived)];
  },
};

test.each(Object.entries(TRANSPORTS))("the relay runs unchanged over %s", async (_name, connect) => {
  const [[sendVip, vip], [sendEveryone, everyone]] = [await connect([]), await connect([])];
  const awkward = '"quoted"\n\\ déjà 漢字 🙂';
  for (const message of ["this is CONFIDENTIAL", "this is CONFITURE", awkward]) {
    await relayMessageToRelevantChannel(message, { sendVip, sendEveryone });
  }
  expect([await vip(), await everyone()]).toEqual([["this is CONFIDENTIAL"], ["this is CONFITURE", awkward]]);
});
