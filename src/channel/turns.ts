// How the cases of a `select` take turns. A case is usually a new object in each call, so its count is kept
// on its queue or port: one for the first case that uses it, and one for each further case.

/** The count of one case. */
export interface Turn {
  /** How often in a row `select` has chosen another case while this one was ready. */
  passedOver: number;
}

/** An inbox or an outbox. That of an older copy of the library starts without the optional fields. */
export interface TurnKeeper extends Turn {
  /** How many cases of the current call use it. */
  caseCount?: number;
  furtherTurns?: Turn[];
}

/** The turn of each case. It is `keepers` itself, unless two cases use the same one. */
export function turnsOf(keepers: TurnKeeper[]): Turn[] {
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
export function takeTurn(turns: readonly Turn[], isReady: (index: number) => boolean): number {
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
