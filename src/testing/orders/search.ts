// Finds orders that have not been tried. How many there are is known only once all have been, so it tries oldest
// first, newest first and then random ones, and steers each away from the paths that hold nothing new.
import { type Order, seededPick } from "./order.ts";

/** A fork or an end that some order has reached. */
interface Node {
  /** How many runs and sends were ready there. It is 0 where the function ended. */
  choices: number | undefined;
  readonly next: Map<number, Node>;
  /** How many of its choices lead only to orders that were tried. */
  spentChoices: number;
}

function newNode(): Node {
  return { choices: undefined, next: new Map(), spentChoices: 0 };
}

function isSpent(node: Node | undefined): boolean {
  return node?.choices !== undefined && node.spentChoices >= node.choices;
}

/** The tree of the orders that one check has tried. */
export class OrderSearch {
  /** Whether the same picks have always led to the same choices. Timers and I/O may change those. */
  isRepeatable = true;
  readonly #root = newNode();
  readonly #maxDepth: number;
  #path = [this.#root];

  constructor(maxOrders: number) {
    // A path with more forks than that belongs to a tree that cannot be exhausted, and chance will not repeat it.
    this.#maxDepth = maxOrders + 64;
  }

  /** Whether every order has been tried. */
  get isDone(): boolean {
    return isSpent(this.#root);
  }

  /** Picks for the next step of `order`. If that would repeat an order, it fixes another pick there. */
  pick(order: Order, step: number, choices: number): number {
    const wanted = Math.min(order.fixed.get(step) ?? seededPick(order.seed, step, choices), choices - 1);
    if (choices === 1 || this.#path.length > this.#maxDepth) return wanted;
    const { next } = this.#reach(choices);
    let pick = wanted;
    for (let tries = 0; tries < choices && isSpent(next.get(pick)); tries++) pick = (pick + 1) % choices;
    if (pick !== wanted) order.fixed.set(step, pick);
    const node = next.get(pick) ?? newNode();
    next.set(pick, node);
    this.#path.push(node);
    return pick;
  }

  /** Notes that the function has ended. */
  endOrder(): void {
    if (this.#path.length <= this.#maxDepth) this.#reach(0);
    for (const node of this.#path.reverse())
      node.spentChoices = [...node.next.values()].filter(isSpent).length;
    this.#path = [this.#root];
  }

  #reach(choices: number): Node {
    const node = this.#path.at(-1) as Node;
    this.isRepeatable &&= (node.choices ?? choices) === choices;
    node.choices = Math.max(node.choices ?? 0, choices);
    return node;
  }
}
