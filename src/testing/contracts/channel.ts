import type { Channel } from "../../channel/channel.ts";
import { checkFunction, checkNoOptions } from "../../common/options.ts";
import { sleep } from "../../platform/clock.ts";
import {
  assert,
  assertLeavesNoListener,
  assertSame,
  type Checks,
  type ContractCheck,
  contractOf,
  disposeSubject,
} from "./contract.ts";

/** Makes a channel whose far end calls `deliver` with each message that arrives. */
export type ChannelFactory = (
  deliver: (message: unknown) => void,
) => Channel<unknown> | Promise<Channel<unknown>>;

interface Subject extends AsyncDisposable {
  readonly send: Channel<unknown>;
  /** All that has arrived, once that is at least `count` messages. */
  arrivals(count: number): Promise<unknown[]>;
}

const ARRIVAL_TIMEOUT_MS = 3000;

async function connect(create: ChannelFactory): Promise<Subject> {
  const arrived: unknown[] = [];
  const send = await create((message) => void arrived.push(message));
  return {
    send,
    async arrivals(count) {
      for (let ms = 0; arrived.length < count && ms < ARRIVAL_TIMEOUT_MS; ms += 5) await sleep(5);
      return arrived;
    },
    [Symbol.asyncDispose]: () => disposeSubject(send),
  };
}

const checks: Checks<Subject> = {
  "a send returns a promise, and its message arrives exactly": async ({ send, arrivals }) => {
    const messages = ['"quoted"\r\n\\ é 漢 🙂', "", 0, false, null, { list: [1, { deep: "x" }] }];
    for (const message of messages) {
      const sending = send(message);
      assert.equal(typeof sending?.then, "function", "a send returns a promise");
      await sending;
    }
    assertSame(await arrivals(messages.length), messages);
  },

  "awaited sends arrive in order": async ({ send, arrivals }) => {
    const messages = Array.from({ length: 30 }, (_, index) => index);
    for (const message of messages) await send(message);
    assertSame(await arrivals(messages.length), messages);
  },

  "concurrent sends each arrive once": async ({ send, arrivals }) => {
    const messages = [..."abcdefghij"];
    await Promise.all(messages.map((message) => send(message)));
    await send("z");
    assertSame((await arrivals(messages.length + 1)).toSorted(), [...messages, "z"]);
  },

  "an aborted send rejects with the signal's reason and delivers nothing": async ({ send, arrivals }) => {
    const reason = new Error("the reason");
    await assert.rejects(send("aborted", { signal: AbortSignal.abort(reason) }), (error) => error === reason);
    await send("next");
    assertSame(await arrivals(1), ["next"]);
  },

  "no listener is left on the caller's signal": ({ send }) =>
    assertLeavesNoListener((signal) => Promise.all([send(1, { signal }), send(2, { signal })])),
};

/**
 * Returns the checks that every channel must pass, to run on your own.
 *
 * Each check calls `create` for a new channel, and disposes it if it can. All messages fit in JSON.
 *
 * @example
 * const checks = channelContract((deliver) => myChannel({ onArrival: deliver }));
 * for (const { name, run } of checks) test(name, run);
 */
export function channelContract(create: ChannelFactory, ...none: []): ContractCheck[] {
  checkNoOptions("channelContract", none);
  checkFunction("channelContract: create", create);
  return contractOf("channelContract", checks, () => connect(create));
}
