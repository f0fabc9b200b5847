import { watchAbort } from "../internal/calls/abort.ts";
import { ChannelClosedError } from "../internal/errors.ts";
import { show } from "../internal/text.ts";
import { type Receiver, type SignalOptions, signalOf } from "./channel.ts";
import { INBOX, type Inbox, type Waiter } from "./inbox.ts";
import { type Outbox, outboxOf } from "./outbox.ts";
import type { Sending } from "./sending.ts";
import { type WaitingSend, waitingSend } from "./waiting-sends.ts";

/** One case of a `select`: a receiver, or a `sending` of any type of message. */
export type SelectCase = Receiver<unknown> | { readonly queue: Receiver<unknown>; readonly message: unknown };

/** What `select` resolves to. Testing `index` narrows the type of `value`, which a send leaves `undefined`. */
export type Selected<R extends readonly SelectCase[]> = {
  [K in keyof R]: {
    index: K extends `${infer Index extends number}` ? Index : number;
    value: ValueOf<R[K]>;
  };
}[number];

type ValueOf<Case> = Case extends Receiver<infer T> ? T : undefined;

interface Choice {
  index: number;
  value: unknown;
}

/** The half of a queue or a port that a case uses. */
type Box = Inbox<unknown> | Outbox<unknown>;

function isOutbox(box: Box): box is Outbox<unknown> {
  return "put" in box;
}

function messageOf(each: SelectCase | undefined): unknown {
  return (each as Sending<unknown>).message;
}

function boxesOf(cases: readonly unknown[]): Box[] {
  if (!Array.isArray(cases)) throw new TypeError(`select: receivers must be an array, got ${show(cases)}`);
  if (cases.length === 0) throw new RangeError("select: receivers is empty, so no message could ever come");
  const boxes: Box[] = [];
  for (const each of cases) {
    const inbox = each?.[INBOX] as Inbox<unknown> | undefined;
    if (inbox !== undefined) boxes.push(inbox);
    else if (each?.queue !== undefined && "message" in each)
      boxes.push(outboxOf("select: a queue", each.queue));
    else {
      const expected = "a queueChannel, a portReceiver or a sending(queue, message)";
      throw new TypeError(`select: receivers[${boxes.length}] must be ${expected}, got ${show(each)}`);
    }
  }
  return boxes;
}

/** Of the cases that are ready, does the one that has been passed over the longest: they take turns. */
function chooseFairly(boxes: readonly Box[], cases: readonly SelectCase[]): Choice | undefined {
  let chosen: Box | undefined;
  for (const box of boxes) {
    if (!box.isAvailable()) continue;
    box.passedOver++;
    if (chosen === undefined || box.passedOver > chosen.passedOver) chosen = box;
  }
  if (chosen === undefined) return undefined;
  chosen.passedOver = 0;
  const index = boxes.indexOf(chosen);
  return { index, value: isOutbox(chosen) ? chosen.put(messageOf(cases[index])) : chosen.take() };
}

/** Stands in every line, and leaves them all the moment that one case happens. */
function waitForAny(
  boxes: readonly Box[],
  cases: readonly SelectCase[],
  signal: AbortSignal | undefined,
): Promise<Choice> {
  return new Promise((resolve, reject) => {
    const inLine: (Waiter<unknown> | WaitingSend<unknown> | undefined)[] = [];
    let open = boxes.length;
    const finish = (): void => {
      open = 0;
      unwatch?.();
      for (const [index, place] of inLine.entries()) if (place) boxes[index]?.leave(place as never);
    };
    const fail = (error: unknown): void => {
      finish();
      reject(error);
    };
    const join = (box: Box, index: number): void => {
      const deliver = (value?: unknown): void => {
        inLine[index] = undefined;
        finish();
        resolve({ index, value });
      };
      const end = (): void => {
        inLine[index] = undefined;
        if (--open === 0) fail(allClosedError(boxes));
      };
      const place = isOutbox(box)
        ? waitingSend(messageOf(cases[index]), deliver, end)
        : { deliver, end, previous: undefined, next: undefined };
      inLine[index] = place;
      box.join(place as never);
    };
    const unwatch = signal && watchAbort(signal, fail);
    // Receives go first. One that joined after a send to the same queue would be served with that.
    for (const [index, box] of boxes.entries()) if (open > 0 && !isOutbox(box)) join(box, index);
    for (const [index, box] of boxes.entries()) if (open > 0 && isOutbox(box)) join(box, index);
  });
}

function allClosedError(boxes: readonly Box[]): ChannelClosedError {
  const cause = boxes.find(({ closure }) => closure?.error !== undefined)?.closure?.error;
  const what = boxes.some(isOutbox) ? "case" : "receiver";
  return new ChannelClosedError(
    `Every ${what} of this select is closed`,
    cause === undefined ? {} : { cause },
  );
}

/**
 * Does exactly one of its cases: it takes a message from a queue or a port receiver, or makes a
 * `sending(queue, message)`. Cases that are ready take turns, and closed ones are skipped. It never
 * receives what it sends itself.
 *
 * @example const { index, value } = await select([orders, refunds, sending(receipts, last)]);
 * @throws {ChannelClosedError} When all are closed, and the receivers drained.
 */
export async function select<const R extends readonly SelectCase[]>(
  cases: R,
  options?: SignalOptions,
): Promise<Selected<R>> {
  const boxes = boxesOf(cases);
  const signal = signalOf("select", options);
  signal?.throwIfAborted();
  return (chooseFairly(boxes, cases) ?? (await waitForAny(boxes, cases, signal))) as Selected<R>;
}
