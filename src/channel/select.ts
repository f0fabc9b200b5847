import { ChannelClosedError } from "../common/errors.ts";
import { checkNoOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { watchAbort } from "../internal/calls/abort.ts";
import { type Receiver, type SignalOptions, signalOf } from "./channel.ts";
import { INBOX, type Inbox, type Turn, type TurnKeeper, type WaitingReceive } from "./inbox.ts";
import { type Outbox, outboxOf, type WaitingSend, waitingSend } from "./outbox.ts";
import type { QueueChannel } from "./queue.ts";

/** A case of `select` that sends a message. Nothing is sent unless a `select` chooses it. */
export interface Sending<T = string> {
  readonly queue: QueueChannel<T>;
  readonly message: T;
}

/** One case of a `select`: a queue or a port receiver to read, or a `sending`. */
export type SelectCase = Receiver<unknown> | { readonly queue: Receiver<unknown>; readonly message: unknown };

/** The result of `select`. Testing `index` narrows the type of `value`, which is `undefined` for a send. */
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
type Endpoint = Inbox<unknown> | Outbox<unknown>;

function isOutbox(endpoint: Endpoint): endpoint is Outbox<unknown> {
  return "put" in endpoint;
}

function messageOf(each: SelectCase | undefined): unknown {
  return (each as Sending<unknown>).message;
}

function endpointsOf(cases: readonly unknown[]): Endpoint[] {
  if (!Array.isArray(cases)) throw new TypeError(`select: receivers must be an array, got ${show(cases)}`);
  if (cases.length === 0) throw new RangeError("select: receivers is empty, so no message could ever come");
  const endpoints: Endpoint[] = [];
  for (const each of cases) {
    const inbox = each?.[INBOX] as Inbox<unknown> | undefined;
    if (inbox !== undefined) endpoints.push(inbox);
    else if (each?.queue !== undefined && "message" in each)
      endpoints.push(outboxOf("select: a queue", each.queue));
    else {
      const expected = "a queueChannel, a portReceiver or a sending(queue, message)";
      throw new TypeError(`select: receivers[${endpoints.length}] must be ${expected}, got ${show(each)}`);
    }
  }
  return endpoints;
}

/** The turn of each case. It is `keepers` itself, unless two cases use the same one. */
function turnsOf(keepers: TurnKeeper[]): Turn[] {
  let turns: Turn[] = keepers;
  for (const keeper of keepers) keeper.caseCount = 0;
  for (let index = 0; index < keepers.length; index++) {
    const keeper = keepers[index] as TurnKeeper;
    const earlierCases = (keeper.caseCount as number)++;
    if (earlierCases === 0) continue;
    if (turns === keepers) turns = [...keepers];
    keeper.furtherTurns ??= [];
    keeper.furtherTurns[earlierCases - 1] ??= { passedOver: 0 };
    turns[index] = keeper.furtherTurns[earlierCases - 1] as Turn;
  }
  return turns;
}

/** Chooses the ready case that has been passed over the longest, and returns its index, or -1. */
function takeTurn(turns: readonly Turn[], isReady: (index: number) => boolean): number {
  let chosen = -1;
  let longest = 0;
  for (let index = 0; index < turns.length; index++) {
    if (!isReady(index)) continue;
    const waited = ++(turns[index] as Turn).passedOver;
    if (waited <= longest) continue;
    chosen = index;
    longest = waited;
  }
  if (chosen >= 0) (turns[chosen] as Turn).passedOver = 0;
  return chosen;
}

/** Does one of the cases that are ready, if there is one. */
function chooseFairly(
  endpoints: readonly Endpoint[],
  turns: readonly Turn[],
  cases: readonly SelectCase[],
): Choice | undefined {
  const index = takeTurn(turns, (each) => (endpoints[each] as Endpoint).isAvailable());
  if (index < 0) return undefined;
  const chosen = endpoints[index] as Endpoint;
  return { index, value: isOutbox(chosen) ? chosen.put(messageOf(cases[index])) : chosen.take() };
}

/** Waits on every case, and stops waiting on all of them as soon as one happens. */
function waitForAny(
  endpoints: readonly Endpoint[],
  turns: readonly Turn[],
  cases: readonly SelectCase[],
  signal: AbortSignal | undefined,
): Promise<Choice> {
  return new Promise((resolve, reject) => {
    const waiters: (WaitingReceive<unknown> | WaitingSend<unknown> | undefined)[] = [];
    let open = endpoints.length;
    // Among cases on one queue, the turn is decided only when that queue is ready, and so is the message.
    const messages = turns === endpoints ? undefined : cases.map(messageOf);
    const finish = (): void => {
      open = 0;
      unwatch?.();
      for (const [index, waiter] of waiters.entries()) if (waiter) endpoints[index]?.leave(waiter as never);
    };
    const fail = (error: unknown): void => {
      finish();
      reject(error);
    };
    const join = (endpoint: Endpoint, index: number): void => {
      let chosen = messages ? undefined : index;
      const choose = (): number => (chosen ??= takeTurn(turns, (each) => endpoints[each] === endpoint));
      const deliver = (value?: unknown): void => {
        waiters[index] = undefined;
        finish();
        resolve({ index: choose(), value });
      };
      const end = (): void => {
        waiters[index] = undefined;
        if (--open === 0) fail(allClosedError(endpoints));
      };
      const waiter = isOutbox(endpoint)
        ? waitingSend(messageOf(cases[index]), deliver, end, undefined, waiters)
        : { deliver, end, select: waiters, previous: undefined, next: undefined };
      if (messages) Object.defineProperty(waiter, "message", { get: () => messages[choose()] });
      waiters[index] = waiter;
      endpoint.join(waiter as never);
    };
    const unwatch = signal && watchAbort(signal, fail);
    // Receives go first. One that joined after a send to the same queue would be served with that.
    for (const [index, endpoint] of endpoints.entries())
      if (open > 0 && !isOutbox(endpoint)) join(endpoint, index);
    for (const [index, endpoint] of endpoints.entries())
      if (open > 0 && isOutbox(endpoint)) join(endpoint, index);
  });
}

function allClosedError(endpoints: readonly Endpoint[]): ChannelClosedError {
  const cause = endpoints.find(({ closure }) => closure?.error !== undefined)?.closure?.error;
  const what = endpoints.some(isOutbox) ? "case" : "receiver";
  return new ChannelClosedError(
    `Every ${what} of this select is closed`,
    cause === undefined ? {} : { cause },
  );
}

/**
 * Waits until one of several receives or sends is ready, and performs only that one.
 *
 * A case is a queue, a port receiver or a `sending(queue, message)`. When several cases are ready, they take
 * turns from call to call. Closed cases are skipped. A `select` never receives its own send.
 *
 * Cases of one queue take turns too. A send is ready when `trySend` would succeed. An aborted `select` has sent and
 * taken nothing.
 *
 * @example const { index, value } = await select([orders, refunds, sending(receipts, last)]);
 * @throws {ChannelClosedError} When all cases are closed, and no message is left.
 */
export async function select<const R extends readonly SelectCase[]>(
  cases: R,
  options?: SignalOptions,
): Promise<Selected<R>> {
  const endpoints = endpointsOf(cases);
  const signal = signalOf("select", options);
  signal?.throwIfAborted();
  const turns = turnsOf(endpoints);
  return (chooseFairly(endpoints, turns, cases) ??
    (await waitForAny(endpoints, turns, cases, signal))) as Selected<R>;
}

/**
 * Creates a case for `select` that sends a message to a queue. It is ready when `trySend` would succeed.
 *
 * @example const { index } = await select([sending(results, row), commands]);
 */
export function sending<T, M extends T = T>(queue: QueueChannel<T>, message: M, ...none: []): Sending<T> {
  checkNoOptions("sending", none, "Give the signal to select");
  outboxOf("sending: queue", queue);
  return { queue, message };
}
