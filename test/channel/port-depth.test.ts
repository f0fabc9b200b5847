import { portReceiver } from "allokit";
import { expect, test } from "vitest";
import { sendAroundChain, sendAroundChainTask } from "../fixtures/port-tasks.js";
import { poolOf } from "../workers/pools.ts";
import { drain } from "./transports.ts";

const nameOf = (message) =>
  typeof message === "string"
    ? message
    : message.next
      ? "chain"
      : Buffer.isBuffer(message)
        ? "block"
        : "date";

const senders = {
  "this thread": () => sendAroundChain,
  "a thread with a larger stack": () => {
    const pool = poolOf({ threads: 1 });
    return (input) => pool.run(sendAroundChainTask, input, { transfer: [input.port] });
  },
};

const receivers = {
  waits: (receiver) => receiver,
  "comes late": async (receiver, sent) => (await sent) && receiver,
  "closes first": async (receiver, sent) => (await sent) && (receiver.close() ?? receiver),
};

// Where each limit lies depends on the version of Node, so the depths go from harmless to hopeless.
test.each(Object.keys(senders).flatMap((from) => Object.keys(receivers).map((how) => [from, how])))(
  "a message too deep to read ends the port in order (from %s, to a receiver that %s)",
  async (from, how) => {
    const send = senders[from]();
    const endings = new Set();
    for (const depth of [10, 1500, 2000, 2500, 3000, 4000, 6000, 100_000]) {
      const { port1, port2 } = new MessageChannel();
      const receiver = portReceiver(port1);
      const sent = send({ port: port2, depth });
      const names = [];
      const ready = await receivers[how](receiver, sent);
      const error = await drain(ready, (message) => names.push(nameOf(message))).then(
        () => undefined,
        (thrown) => thrown,
      );
      if (error === undefined) expect(names).toEqual(await sent);
      else
        expect([names, error.code, await sent]).toEqual([
          ["first", "date"],
          "ERR_DELIVERY_FAILED",
          expect.anything(),
        ]);
      endings.add(error?.message.replace(/.*\. /, "") ?? names.join(" "));
    }
    expect(endings).toContain("first date chain small block last");
    expect(endings).toContain("first date small block last");
    if (from !== "this thread") expect(endings).toContain("It is nested too deeply for this thread's stack");
  },
);
