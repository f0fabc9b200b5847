// Code may swallow a fault's error. So each fault is also left where the test's resources find it when they end.
import { optionalLocalStorage } from "../../platform/node.ts";
import type { FaultWatch } from "../../platform/sanitizer.ts";

/** Holds the first fault since a watch began. Watches that began with no fault between them share one. */
interface Cell {
  fault?: Error | undefined;
}

/** The faults of one test, or those that belong to no test in particular. */
class Scope {
  watches = 0;
  #cell: Cell = {};

  add(fault: Error): void {
    this.#cell.fault ??= fault;
  }

  emptyCell(): Cell {
    if (this.#cell.fault !== undefined) this.#cell = {};
    return this.#cell;
  }
}

function takeFrom(cell: Cell): Error | undefined {
  const { fault } = cell;
  cell.fault = undefined;
  return fault;
}

/** Gives each fault to the test whose asynchronous context it happened in, or else to any test that is running. */
export class FaultWatches {
  /** Hears of each fault that a watch takes. */
  onTaken: ((fault: Error) => void) | undefined;
  readonly #unowned = new Scope();
  readonly #firstCell = this.#unowned.emptyCell();
  readonly #context = optionalLocalStorage<Scope>();

  constructor() {
    // Before Node 24 this turns on the hooks that keep contexts apart, and the first tests would begin without them.
    this.#context?.enterWith(this.#unowned);
  }

  add(fault: Error): void {
    (this.#currentScope() ?? this.#unowned).add(fault);
  }

  watch(isLate: boolean): FaultWatch {
    if (isLate) return { take: () => takeFrom(this.#firstCell), end() {} };
    const scope = this.#currentScope() ?? new Scope();
    if (scope.watches++ === 0) this.#context?.enterWith(scope);
    const emptyCells = (): Cell[] => [scope.emptyCell(), this.#unowned.emptyCell()];
    let cells = emptyCells();
    return {
      take: () => {
        const [fault] = cells.flatMap((cell) => takeFrom(cell) ?? []);
        cells = emptyCells();
        if (fault !== undefined) this.onTaken?.(fault);
        return fault;
      },
      end: () => void scope.watches--,
    };
  }

  #currentScope(): Scope | undefined {
    const scope = this.#context?.getStore();
    return scope?.watches ? scope : undefined;
  }
}
