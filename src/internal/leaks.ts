import { type Leak, LeakError } from "../common/errors.ts";
import { checkCount, checkOptions } from "../common/options.ts";
import { formatBytes } from "../common/size.ts";
import { plural, show } from "../common/text.ts";
import type { TrackingOptions } from "../common/tracking.ts";
import { type CallSite, captureCallSite } from "../platform/stack/capture.ts";
import { describeTopFrame } from "../platform/stack/frame.ts";
import { userStack, withoutHelpers } from "../platform/stack/user-frames.ts";
import { type Linked, List } from "./list.ts";

/** One block, charge, run or send that is outstanding. */
export interface LeakEntry extends Linked<LeakEntry> {
  bytes: number | undefined;
  task: string | undefined;
  site: CallSite | undefined;
  isCharge: boolean;
  /** What the tests know of a block: the collection that holds it now, and its class. */
  known: { readonly collection: { readonly owner: string } | undefined } | undefined;
  /** The book counts each new peak. This is the count when it got its size, so a higher count means that it was live at the peak. */
  peaksBefore: number;
}

/** A leak, and how many entries it stands for. Only a collection has more than one. */
type Counted = [leak: Leak, entries: number];

interface Group {
  count: number;
  entries: number;
  bytes: number;
  readonly example: Leak;
}

const MAX_CLOSED_ENTRIES = 256;
const MAX_REPORTED_GROUPS = 10;
const ACQUIRED = { block: "allocated", run: "started", send: "sent" } as const;

function samplingInterval(where: string, stacks: unknown): number {
  if (stacks === undefined || typeof stacks === "boolean") return stacks ? 1 : 0;
  if (typeof stacks !== "object" || stacks === null) {
    throw new TypeError(`${where}: stacks must be true, false or { every: n }, got ${show(stacks)}`);
  }
  checkOptions(`${where}: stacks`, stacks, ["every"]);
  return checkCount(`${where}: stacks.every`, (stacks as { every?: unknown }).every, 1);
}

function groupByCallSite(leaks: readonly Counted[]): Group[] {
  const groups = new Map<string, Group>();
  for (const [leak, entries] of leaks) {
    const key = `${leak.task}\n${leak.charge}\n${leak.collection}\n${leak.stack?.split("\n", 1)[0]}`;
    const group = groups.get(key) ?? { count: 0, entries: 0, bytes: 0, example: leak };
    group.count++;
    group.entries += entries;
    group.bytes += leak.bytes ?? 0;
    groups.set(key, group);
  }
  return [...groups.values()].sort((a, b) => b.bytes - a.bytes || b.count - a.count);
}

/** Lists what is outstanding for one tracker, and writes its leak report. */
export class LeakBook {
  readonly #entries = new List<LeakEntry>();
  readonly #kind: Leak["kind"];
  readonly #name: string | undefined;
  /** One stack is captured in this many acquisitions; 0 for none. */
  readonly #sampleEvery: number;
  #untilSample = 1;
  /** Closed entries to reuse, because a new one that lives long is expensive to collect. */
  readonly #closedEntries: LeakEntry[] = [];
  #peaks = 0;
  /** Copies of the entries with a stack that were open at the last peak, and were closed or resized since. */
  #changedSincePeak: LeakEntry[] = [];

  constructor(where: string, kind: Leak["kind"], options: TrackingOptions | undefined) {
    this.#kind = kind;
    this.#name = options?.name;
    this.#sampleEvery = samplingInterval(where, options?.stacks);
  }

  /** How many things are outstanding. */
  get length(): number {
    return this.#entries.length;
  }

  /** Records an acquisition, with the current stack if it is sampled. */
  open(bytes: number | undefined, task: string | undefined): LeakEntry {
    let site: CallSite | undefined;
    if (this.#sampleEvery !== 0 && --this.#untilSample === 0) {
      this.#untilSample = this.#sampleEvery;
      site = captureCallSite();
    }
    const entry = this.#closedEntries.pop() ?? {
      bytes,
      task,
      site,
      isCharge: false,
      known: undefined,
      peaksBefore: 0,
      previous: undefined,
      next: undefined,
    };
    entry.bytes = bytes;
    entry.task = task;
    entry.site = site;
    entry.peaksBefore = this.#peaks;
    this.#entries.push(entry);
    return entry;
  }

  /** Records that a thing was given back. `entry` must not be used again. */
  close(entry: LeakEntry): void {
    if (entry.site !== undefined) this.#keepForPeak(entry, entry.site);
    this.#entries.remove(entry);
    entry.site = entry.known = undefined;
    entry.isCharge = false;
    if (this.#closedEntries.length < MAX_CLOSED_ENTRIES) this.#closedEntries.push(entry);
  }

  /** Records a block's new size. */
  resize(entry: LeakEntry, bytes: number): void {
    if (entry.site !== undefined) this.#keepForPeak(entry, entry.site);
    entry.bytes = bytes;
    entry.peaksBefore = this.#peaks;
  }

  /** Records that what is outstanding now is a new peak. */
  markPeak(): void {
    this.#peaks++;
    if (this.#changedSincePeak.length > 0) this.#changedSincePeak = [];
  }

  /** What was outstanding at the last peak, as far as it has a stack. */
  sampledAtPeak(): Leak[] {
    const unchanged = [...this.#entries].filter(({ site, peaksBefore }) => site && peaksBefore < this.#peaks);
    return this.#toLeaks([...this.#changedSincePeak, ...unchanged]);
  }

  /** What is outstanding, oldest first. */
  leaks(): Leak[] {
    return this.#countedLeaks().map(([leak]) => leak);
  }

  /** The blocks of one collection are one leak, with the stack of the oldest. */
  #countedLeaks(): Counted[] {
    const entries = [...this.#entries];
    const counted = new Map<object, Counted>();
    for (const [index, leak] of this.#toLeaks(entries).entries()) {
      const collection = entries[index]?.known?.collection;
      if (collection === undefined) {
        counted.set(leak, [leak, 1]);
        continue;
      }
      const [first, count] = counted.get(collection) ?? [
        { ...leak, bytes: 0, collection: collection.owner },
        0,
      ];
      counted.set(collection, [{ ...first, bytes: (first.bytes ?? 0) + (leak.bytes ?? 0) }, count + 1]);
    }
    return [...counted.values()];
  }

  #keepForPeak(entry: LeakEntry, site: CallSite): void {
    if (entry.peaksBefore === this.#peaks) return;
    // Until it is formatted, a stack keeps its frames' objects alive. A sampling tracker may live for ever.
    const kept = this.#sampleEvery === 1 ? site : { stack: site.stack };
    this.#changedSincePeak.push({
      ...entry,
      site: kept,
      known: undefined,
      previous: undefined,
      next: undefined,
    });
  }

  #toLeaks(entries: Iterable<LeakEntry>): Leak[] {
    // Many leaks usually come from one line, so each distinct stack is trimmed once.
    const trimmed = new Map<string | undefined, string>();
    return Array.from(entries, ({ bytes, task, site, isCharge }): Leak => {
      if (site && !trimmed.has(site.stack)) trimmed.set(site.stack, userStack(withoutHelpers(site)));
      return {
        kind: this.#kind,
        ...(bytes !== undefined && { bytes }),
        ...(isCharge && { charge: true }),
        ...(task !== undefined && { task }),
        ...(site && { stack: trimmed.get(site.stack) }),
      };
    });
  }

  /** Throws a report whose stack is that of the largest leak, so a code frame shows that line. */
  assertEmpty(): void {
    if (this.length === 0) return;
    const counted = this.#countedLeaks();
    const groups = groupByCallSite(counted);
    const error = new LeakError(this.#report(groups), { leaks: counted.map(([leak]) => leak) });
    const stack = groups.find((group) => group.example.stack)?.example.stack;
    if (stack !== undefined) error.stack = `${error.name}: ${error.message}\n${stack}`;
    throw error;
  }

  #report(groups: readonly Group[]): string {
    const shown = groups.filter(({ example }) => this.#sampleEvery !== 0 || example.task !== undefined);
    const lines = shown.slice(0, MAX_REPORTED_GROUPS).map((group) => this.#describe(group));
    const hidden = shown.length - lines.length;
    if (hidden > 0) lines.push(`and ${plural(hidden, "more call site")}; error.leaks has them all`);
    if (this.#sampleEvery === 0) lines.push(`To see where, give the tracker { stacks: true }`);
    return [this.#headline(groups), ...lines].join("\n  ");
  }

  #headline(groups: readonly Group[]): string {
    const charges = groups.reduce((sum, { count, example }) => sum + (example.charge ? count : 0), 0);
    const subject = [
      ...(charges < this.length ? [plural(this.length - charges, this.#kind)] : []),
      ...(charges > 0 ? [plural(charges, "charge")] : []),
    ].join(" and ");
    const owner = this.#name === undefined ? "" : ` of ${show(this.#name)}`;
    const one = this.length === 1;
    if (this.#kind !== "block") return `${subject}${owner} ${one ? "has" : "have"} not settled`;
    const bytes = groups.reduce((sum, group) => sum + group.bytes, 0);
    return `${subject} (${formatBytes(bytes)})${owner} ${one ? "was" : "were"} never freed`;
  }

  #describe({ count, entries, bytes, example }: Group): string {
    const { charge, collection, task } = example;
    const holders = collection === undefined ? "" : `${plural(count, collection)} in `;
    const things = plural(entries, charge ? "charge" : this.#kind);
    const parts = [holders + things + (task === undefined ? "" : ` of ${show(task)}`)];
    if (this.#kind === "block") parts.push(formatBytes(bytes));
    if (example.stack !== undefined)
      parts.push(`${ACQUIRED[this.#kind]} at ${describeTopFrame(example.stack)}`);
    else if (this.#sampleEvery !== 0) parts.push(`not sampled (one stack in ${this.#sampleEvery} is kept)`);
    return parts.join(", ");
  }
}
