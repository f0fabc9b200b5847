import { cappedAllocator, heapAllocator, trackingAllocator } from "allokit";
import fc from "fast-check";
import { expect, test } from "vitest";
import { nextTurn } from "../helpers.ts";

const MAX_QUEUED = 4;
const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);

/** Caps and reservations as a tree of accounts, whose every figure is worked out afresh from the blocks. */
class Model {
  root = trackingAllocator(heapAllocator());
  accounts = [];
  blocks = [];
  waits = [];

  addCap(parent, size) {
    const real = cappedAllocator(parent?.real ?? this.root, { maxBytes: size, maxQueued: MAX_QUEUED });
    this.accounts.push({ real, parent, size, isOpen: true, queue: [] });
  }

  chain = (account) => (account ? [account, ...this.chain(account.parent)] : []);
  live = (account) => sum(this.blocks, ({ owner, size }) => (this.chain(owner).includes(account) ? size : 0));
  reserved = (cap) =>
    sum(this.accounts, (each) => (!each.queue && each.parent === cap ? this.room(each) : 0));
  room = (account) => (account.isOpen ? account.size - this.live(account) - this.reserved(account) : 0);

  /** The code with which growth through `owner` is refused, if it is. */
  refusal(owner, growth) {
    let isHeld = false;
    for (const account of this.chain(owner)) {
      if (!account.isOpen) return "ERR_DISPOSED";
      if (!isHeld && growth > this.room(account)) return "ERR_OUT_OF_MEMORY";
      isHeld = !account.queue;
    }
  }

  reserve(cap, size, signal) {
    const wait = { size, signal, parent: cap, isOpen: true, expected: "waiting", seen: "waiting" };
    if (size > cap.size) wait.expected = "ERR_OUT_OF_MEMORY";
    else if (cap.queue.length === MAX_QUEUED) wait.expected = "ERR_BUDGET_EXCEEDED";
    else cap.queue.push(wait);
    this.waits.push(wait);
    cap.real.reserve(size, { signal }).then(
      (real) => Object.assign(wait, { real, seen: "granted" }),
      (error) => Object.assign(wait, { seen: error.code }),
    );
  }

  grant() {
    for (const cap of this.accounts.filter(({ queue }) => queue)) {
      for (const wait of cap.queue) if (wait.signal.aborted) wait.expected = "ABORTED";
      cap.queue = cap.queue.filter(({ signal }) => !signal.aborted);
      while (cap.queue.length > 0 && cap.queue[0].size <= this.room(cap)) {
        this.accounts.push(Object.assign(cap.queue.shift(), { expected: "granted" }));
      }
    }
  }

  async check() {
    this.grant();
    await nextTurn();
    expect(this.waits.map(({ seen }) => seen)).toEqual(this.waits.map(({ expected }) => expected));
    const seen = this.accounts.map(({ real }) => {
      const { liveBytes, remainingBytes } = real.stats();
      return [liveBytes, remainingBytes, real.reservations?.()];
    });
    const expected = this.accounts.map((account) => [
      this.live(account),
      this.room(account),
      account.queue && { reservedBytes: this.reserved(account), waiting: account.queue.length },
    ]);
    expect(seen).toEqual(expected);
    expect(this.root.stats().liveBytes).toBe(sum(this.blocks, ({ size }) => size));
  }
}

function codeOf(step) {
  try {
    step();
  } catch (error) {
    return error.code ?? error;
  }
}

async function drive(steps) {
  const model = new Model();
  const { accounts, blocks } = model;
  const controllers = [new AbortController(), new AbortController(), new AbortController()];
  model.addCap(undefined, 100);
  const actions = {
    nest: (pick, size) => model.addCap(pick(accounts), size + 20),
    reserve: (pick, size) =>
      model.reserve(pick(accounts.filter(({ queue }) => queue)), size, controllers[size % 3].signal),
    abort: (_, size) => controllers.splice(size % 3, 1, new AbortController())[0].abort({ code: "ABORTED" }),
    alloc: (pick, wanted) => {
      const [owner, size] = [pick(accounts), (wanted >> 1) + 1];
      const refusal = model.refusal(owner, size);
      expect(codeOf(() => blocks.push({ owner, size, real: owner.real.alloc(Uint8Array, size) }))).toBe(
        refusal,
      );
    },
    realloc: (pick, wanted) => {
      const [block, size] = [pick(blocks), (wanted >> 1) + 1];
      if (block === undefined) return;
      const refusal = model.refusal(block.owner, size - block.size);
      const resize = () => Object.assign(block, { real: block.owner.real.realloc(block.real, size), size });
      expect(codeOf(resize)).toBe(refusal);
    },
    free: (pick) => {
      for (const { owner, real } of blocks.splice(blocks.indexOf(pick(blocks)), 1)) owner.real.free(real);
    },
    dispose: (pick) => {
      const reservation = pick(accounts.filter(({ queue, isOpen }) => !queue && isOpen));
      if (reservation) Object.assign(reservation, { isOpen: false }).real.dispose();
    },
  };
  for (const [action, index, size] of steps) {
    actions[action]((items) => items[index % items.length], size);
    await model.check();
  }
  while (blocks.length > 0 || accounts.some(({ queue, isOpen }) => !queue && isOpen)) {
    actions[blocks.length > 0 ? "free" : "dispose"]((items) => items[0]);
    await model.check();
  }
  expect(model.waits.filter(({ seen }) => seen === "waiting")).toEqual([]);
  expect(accounts[0].real.stats().remainingBytes).toBe(100);
}

test("reservations, aborts, plain blocks and nested caps: exact books, and no waiter left asleep", async () => {
  const often = ["reserve", "reserve", "alloc", "realloc", "free", "dispose"];
  const step = fc.tuple(fc.constantFrom(...often, ...often, "abort", "nest"), fc.nat(50), fc.nat(70));
  await fc.assert(fc.asyncProperty(fc.array(step, { maxLength: 80, size: "max" }), drive), {
    seed: 1,
    numRuns: Number(process.env.MODEL_RUNS ?? 150),
  });
});
