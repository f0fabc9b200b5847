import { type Linked, List } from "./list.ts";

/** What an item needs to stand in a `PriorityList`. */
export interface Prioritized<T> extends Linked<T> {
  /** Any number but `NaN`. It must not change while the item is in a list. Default: 0. */
  readonly priority?: number | undefined;
}

/** The first item of one priority, in a treap: a search tree that is kept shallow by random ranks. */
interface Level<T> {
  readonly priority: number;
  readonly rank: number;
  first: T;
  lower: Level<T> | undefined;
  higher: Level<T> | undefined;
}

function priorityOf<T>(item: Prioritized<T>): number {
  return item.priority ?? 0;
}

/** The tree with `level`, whose priority is new to it. */
function withLevel<T>(tree: Level<T> | undefined, level: Level<T>): Level<T> {
  if (tree === undefined) return level;
  const isLower = level.priority < tree.priority;
  const child = withLevel(isLower ? tree.lower : tree.higher, level);
  const rises = child.rank > tree.rank;
  if (isLower) tree.lower = rises ? child.higher : child;
  else tree.higher = rises ? child.lower : child;
  if (!rises) return tree;
  if (isLower) child.higher = tree;
  else child.lower = tree;
  return child;
}

/** The tree without the level of `priority`, which must be in it. */
function withoutLevel<T>(tree: Level<T>, priority: number): Level<T> | undefined {
  if (priority === tree.priority) return joined(tree.lower, tree.higher);
  if (priority < tree.priority) tree.lower = withoutLevel(tree.lower as Level<T>, priority);
  else tree.higher = withoutLevel(tree.higher as Level<T>, priority);
  return tree;
}

function joined<T>(lower: Level<T> | undefined, higher: Level<T> | undefined): Level<T> | undefined {
  if (lower === undefined || higher === undefined) return lower ?? higher;
  if (lower.rank > higher.rank) lower.higher = joined(lower.higher, higher);
  else higher.lower = joined(lower, higher.lower);
  return lower.rank > higher.rank ? lower : higher;
}

/** The highest level below `priority`, or with `orEqual` the level of `priority` itself if there is one. */
function levelBelow<T>(tree: Level<T> | undefined, priority: number, orEqual: boolean): Level<T> | undefined {
  let found: Level<T> | undefined;
  for (let level = tree; level !== undefined; level = level === found ? level.higher : level.lower) {
    if (orEqual && level.priority === priority) return level;
    if (level.priority < priority) found = level;
  }
  return found;
}

/**
 * A `List` in which a higher priority comes first, and equal ones keep their order. Adding and removing
 * take time logarithmic in the number of distinct priorities. While all are 0, it is a plain list.
 */
export class PriorityList<T extends Prioritized<T>> extends List<T> {
  /** Finds where each priority starts. There is none until an item has a priority other than 0. */
  #levels: Level<T> | undefined = undefined;
  #lastRank = 0;

  /** Adds behind the items of the same priority. */
  override push(item: T): void {
    if (this.#levels === undefined && !item.priority) this.insertBefore(item, undefined);
    else this.#insert(item, false);
  }

  /** Adds ahead of the items of the same priority. */
  unshift(item: T): void {
    if (this.#levels === undefined && !item.priority) this.insertBefore(item, this.first);
    else this.#insert(item, true);
  }

  override remove(item: T): void {
    if (this.#levels !== undefined) this.#unindex(this.#levels, item);
    super.remove(item);
  }

  #insert(item: T, isAhead: boolean): void {
    if (this.#levels === undefined && this.first !== undefined) this.#addLevel(this.first);
    const priority = priorityOf(item);
    const next = levelBelow(this.#levels, priority, isAhead);
    this.insertBefore(item, next?.first);
    if (next?.priority === priority) next.first = item;
    else if (item.previous === undefined || priorityOf(item.previous) !== priority) this.#addLevel(item);
  }

  #addLevel(first: T): void {
    // Not `Math.random`, which a test may have replaced with a constant.
    const rank = (Math.imul(this.#lastRank, 1_664_525) + 1_013_904_223) | 0;
    const level = { priority: priorityOf(first), rank, first, lower: undefined, higher: undefined };
    this.#lastRank = rank;
    this.#levels = withLevel(this.#levels, level);
  }

  #unindex(levels: Level<T>, item: T): void {
    const { previous, next } = item;
    const priority = priorityOf(item);
    if (previous !== undefined && priorityOf(previous) === priority) return;
    if (next === undefined || priorityOf(next) !== priority) this.#levels = withoutLevel(levels, priority);
    else (levelBelow(levels, priority, true) as Level<T>).first = next;
  }
}
