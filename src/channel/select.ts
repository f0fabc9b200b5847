import { watchAbort } from "../calls/abort.ts";
import { ChannelClosedError } from "../core/errors.ts";
import { show } from "../core/text.ts";
import { type Receiver, type SignalOptions, signalOf } from "./channel.ts";
import { INBOX, type Inbox, type Waiter } from "./inbox.ts";

/** What `select` resolves to. Testing `index` narrows the type of `value`. */
export type Selected<R extends readonly Receiver<unknown>[]> = {
  [K in keyof R]: {
    index: K extends `${infer Index extends number}` ? Index : number;
    value: R[K] extends Receiver<infer T> ? T : never;
  };
}[number];

interface Choice {
  index: number;
  value: unknown;
}

function inboxesOf(receivers: readonly unknown[]): Inbox<unknown>[] {
  if (!Array.isArray(receivers))
    throw new TypeError(`select: receivers must be an array, got ${show(receivers)}`);
  if (receivers.length === 0)
    throw new RangeError("select: receivers is empty, so no message could ever come");
  return receivers.map((receiver, index) => {
    const inbox = receiver?.[INBOX] as Inbox<unknown> | undefined;
    if (inbox !== undefined) return inbox;
    throw new TypeError(
      `select: receivers[${index}] must be a queueChannel or a portReceiver, got ${show(receiver)}`,
    );
  });
}

/** Of those that have a message, the one that has been passed over the longest: they take turns. */
function takeFairly(inboxes: readonly Inbox<unknown>[]): Choice | undefined {
  let chosen: Inbox<unknown> | undefined;
  for (const inbox of inboxes) {
    if (!inbox.isAvailable()) continue;
    inbox.passedOver++;
    if (chosen === undefined || inbox.passedOver > chosen.passedOver) chosen = inbox;
  }
  if (chosen === undefined) return undefined;
  chosen.passedOver = 0;
  return { index: inboxes.indexOf(chosen), value: chosen.take() };
}

/** Stands in every line, and leaves them all the moment that one delivers. */
function waitForAny(inboxes: readonly Inbox<unknown>[], signal: AbortSignal | undefined): Promise<Choice> {
  return new Promise((resolve, reject) => {
    const inLine: (Waiter<unknown> | undefined)[] = [];
    let open = inboxes.length;
    const finish = (): void => {
      open = 0;
      unwatch?.();
      for (const [index, waiter] of inLine.entries()) if (waiter) inboxes[index]?.leave(waiter);
    };
    const fail = (error: unknown): void => {
      finish();
      reject(error);
    };
    const unwatch = signal && watchAbort(signal, fail);
    for (const [index, inbox] of inboxes.entries()) {
      if (open === 0) return;
      const waiter: Waiter<unknown> = {
        deliver: (value) => {
          inLine[index] = undefined;
          finish();
          resolve({ index, value });
        },
        end: () => {
          inLine[index] = undefined;
          if (--open > 0) return;
          const cause = inboxes.find(({ closure }) => closure?.error !== undefined)?.closure?.error;
          fail(
            new ChannelClosedError(
              "Every receiver of this select is closed",
              cause === undefined ? {} : { cause },
            ),
          );
        },
        previous: undefined,
        next: undefined,
      };
      inLine[index] = waiter;
      inbox.join(waiter);
    }
  });
}

/**
 * Takes exactly one message, from whichever of several queues or port receivers has one. Those that
 * are ready take turns, and closed ones are skipped.
 *
 * @example const { index, value } = await select([orders, refunds]);
 * @throws {ChannelClosedError} When all are closed and drained.
 */
export async function select<const R extends readonly Receiver<unknown>[]>(
  receivers: R,
  options?: SignalOptions,
): Promise<Selected<R>> {
  const inboxes = inboxesOf(receivers);
  const signal = signalOf("select", options);
  signal?.throwIfAborted();
  return (takeFairly(inboxes) ?? (await waitForAny(inboxes, signal))) as Selected<R>;
}
