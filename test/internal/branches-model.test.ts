// Branches of memory caps and of pool caps, against one plain model of the rules.
import { cappedAllocator, cappedPool, defineTask, heapAllocator } from "allokit";
import fc from "fast-check";
import { expect, test } from "vitest";

/** The parent of each cap. The first is the root, and the last two are on the third level. */
const PARENTS = [undefined, 0, 0, 0, 1, 1];

/** Finds everything anew at each step, by looking at every cap and every call. */
class Model {
  granted = [];
  #time = 0;

  constructor(settings) {
    this.caps = settings.map((each) => ({ ...each, own: 0, queue: [] }));
    for (const [index, cap] of this.caps.entries()) cap.parent = this.caps[PARENTS[index]];
  }

  branchesOf = (cap) => this.caps.filter(({ parent }) => parent === cap);
  pathOf = (cap) => (cap === undefined ? [] : [cap, ...this.pathOf(cap.parent)]);
  held = (cap) => this.branchesOf(cap).reduce((sum, branch) => sum + this.held(branch), cap.own);
  waiting = (cap) =>
    this.branchesOf(cap).reduce((sum, branch) => sum + this.waiting(branch), cap.queue.length);
  free = (cap) => cap.limit - this.held(cap);

  /** Returns whether the call was accepted. */
  ask(call) {
    const { cap } = call;
    if (this.pathOf(cap).some(({ limit }) => call.size > limit)) return false;
    if (cap.queue.length === 0) cap.ownSince = this.#time++;
    for (const each of this.pathOf(cap)) if (this.waiting(each) === 0) each.since = this.#time++;
    cap.queue = [...cap.queue, call].sort((a, b) => b.priority - a.priority);
    this.serve();
    if (cap.queue.length <= cap.maxQueued || !cap.queue.includes(call)) return true;
    this.withdraw(call);
    return false;
  }

  withdraw(call) {
    call.cap.queue = call.cap.queue.filter((each) => each !== call);
    this.serve();
  }

  change(cap, amount) {
    cap.own += amount;
    this.serve();
  }

  serve() {
    const call = this.#choose(this.caps[0]);
    if (call === undefined || call.size > this.free(this.caps[0])) return;
    call.cap.ownSince = this.#time++;
    for (const cap of this.pathOf(call.cap)) cap.since = this.#time++;
    call.cap.own += call.size;
    this.granted.push(call.id);
    this.withdraw(call);
  }

  #choose(cap) {
    const offers = this.branchesOf(cap)
      .map((branch) => ({ branch, call: this.#choose(branch) }))
      .filter(({ branch, call }) => call?.size <= this.free(branch))
      .map(({ branch, call }) => ({ call, load: this.held(branch) / branch.share, since: branch.since }));
    if (cap.queue.length > 0) offers.push({ call: cap.queue[0], load: cap.own, since: cap.ownSince });
    const next = offers.sort((a, b) => a.load - b.load || a.since - b.since)[0]?.call;
    const { kept } = cap;
    const below = kept && this.pathOf(kept.cap).filter((each) => !this.pathOf(cap).includes(each));
    const isKept = kept?.cap.queue.includes(kept) && below.every((each) => kept.size <= this.free(each));
    const isOutranked = offers.length === 1 && next !== kept && next.cap === kept?.cap;
    if (isKept && !isOutranked) return kept;
    cap.kept = this.free(cap) > 0 && next?.size > this.free(cap) ? next : undefined;
    return next;
  }
}

const settle = async () => {
  for (let turn = 0; turn < 12; turn++) await undefined;
};

function programs(limits, size, otherKinds) {
  const cap = fc.record({
    limit: fc.constantFrom(...limits),
    share: fc.constantFrom(1, 1, 2, 0.5),
    maxQueued: fc.constantFrom(Infinity, Infinity, 2),
  });
  const step = fc.record({
    kind: fc.constantFrom("ask", "ask", "ask", "ask", "end", "end", "abort", ...otherKinds),
    cap: fc.nat(PARENTS.length - 1),
    size,
    priority: fc.constantFrom(0, 0, 1),
    pick: fc.nat(20),
  });
  return [
    fc.tuple(...PARENTS.map(() => cap)).filter(([root]) => root.limit !== Infinity),
    fc.array(step, { minLength: 20, maxLength: 60 }),
  ];
}

/** `subject` makes the caps, and asks them. `other` does the steps that only one kind of cap has. */
async function compare(settings, steps, { makeCap, ask, end, other, inspect }) {
  const model = new Model(settings);
  const caps = [];
  for (const [index, each] of settings.entries())
    caps.push(makeCap(caps[PARENTS[index]], index === 0 ? { ...each, share: undefined } : each));
  const [calls, granted] = [[], []];
  const act = async ({ kind, cap, size, priority, pick }) => {
    const open = calls.filter(({ state }) => state === (kind === "abort" ? "waiting" : "granted"));
    const chosen = open[pick % open.length];
    if (kind === "ask") {
      const call = { id: calls.length, cap: model.caps[cap], size, priority, used: 0, state: "waiting" };
      call.controller = new AbortController();
      calls.push(call);
      const onGrant = () => Object.assign(call, { state: "granted" }) && granted.push(call.id);
      ask(caps[cap], call, onGrant).catch(() => Object.assign(call, { state: "refused" }));
      await settle();
      expect(call.state !== "refused").toBe(model.ask(call));
    } else if (kind === "abort" && chosen) {
      chosen.controller.abort();
      model.withdraw(chosen);
    } else if (kind === "end" && chosen) {
      chosen.state = "ended";
      end(chosen);
      model.change(chosen.cap, chosen.used - chosen.size);
    } else if (kind !== "abort" && kind !== "end") {
      other({ kind, size, pick, chosen }, caps[cap], model.caps[cap], model);
    }
    await settle();
    expect(granted).toEqual(model.granted);
    for (const [index, each] of model.caps.entries()) {
      expect(model.held(each)).toBeLessThanOrEqual(each.limit);
      inspect?.(caps[index], each, model);
    }
  };
  for (const step of steps) await act(step);
  // With nothing held, nothing may wait.
  for (let left = 0; left < steps.length; left++) {
    if (other !== undefined && model.caps[0].limit !== model.free(model.caps[0]))
      await act({ kind: "free", cap: 0, pick: 0 });
    if (calls.some(({ state }) => state === "granted")) await act({ kind: "end", pick: 0 });
  }
  expect([model.held(model.caps[0]), model.waiting(model.caps[0])]).toEqual([0, 0]);
  return caps;
}

test("memory caps follow the model", async () => {
  const agrees = async (settings, steps) => {
    const blocks = [];
    const caps = await compare(settings, steps, {
      makeCap: (parent = heapAllocator(), { limit, ...rest }) =>
        cappedAllocator(parent, { maxBytes: limit, ...rest }),
      async ask(cap, call, onGrant) {
        call.room = await cap.reserve(call.size, { priority: call.priority, signal: call.controller.signal });
        onGrant();
      },
      end: ({ room }) => room.dispose(),
      other({ kind, size, pick, chosen }, cap, modelled, model) {
        if (kind === "use" && chosen?.used < chosen?.size) {
          // Reserved room is never refused.
          blocks.push({
            from: chosen.room,
            block: chosen.room.alloc(Uint8Array, 1),
            call: chosen,
            modelled: chosen.cap,
          });
          chosen.used++;
        } else if (kind === "alloc" && model.pathOf(modelled).every((each) => size <= model.free(each))) {
          blocks.push({ from: cap, block: cap.alloc(Uint8Array, size), modelled });
          model.change(modelled, size);
        } else if (kind === "alloc") {
          expect(() => cap.alloc(Uint8Array, size)).toThrow(/refused/);
        } else if (kind === "free" && blocks.length > 0) {
          const [{ from, block, call, modelled }] = blocks.splice(pick % blocks.length, 1);
          from.free(block);
          if (call?.state === "granted") call.used--;
          else model.change(modelled, -block.length);
        }
      },
      inspect(cap, modelled, model) {
        const [{ liveBytes }, { reservedBytes, waiting }] = [cap.stats(), cap.reservations()];
        expect([liveBytes + reservedBytes, waiting]).toEqual([model.held(modelled), model.waiting(modelled)]);
      },
    });
    expect(caps.flatMap((cap) => cap.holders())).toEqual([]);
  };
  const inputs = programs([6, 10, 16, Infinity], fc.integer({ min: 1, max: 8 }), ["use", "alloc", "free"]);
  await fc.assert(fc.asyncProperty(...inputs, agrees), { seed: 34, numRuns: 150 });
});

test("pool caps follow the model", async () => {
  const task = defineTask(import.meta.url, "task", () => {});
  const base = { concurrency: 99, run: (_, start) => start() };
  const agrees = (settings, steps) =>
    compare(settings, steps, {
      makeCap: (parent = base, { limit, ...rest }) => cappedPool(parent, { concurrency: limit, ...rest }),
      ask(cap, call, onGrant) {
        const start = () => new Promise((finish) => onGrant(Object.assign(call, { finish })));
        return cap.run(task, start, { priority: call.priority, signal: call.controller.signal });
      },
      end: ({ finish }) => finish(),
    }).then(() => {});
  await fc.assert(fc.asyncProperty(...programs([1, 2, 4, Infinity], fc.constant(1), []), agrees), {
    seed: 34,
    numRuns: 150,
  });
});
