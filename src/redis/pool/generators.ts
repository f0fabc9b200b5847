import { show } from "../../common/text.ts";

/** The refusal of a generator task, or of a run that has a channel for its values. */
export function cannotStream(subject: string): TypeError {
  return new TypeError(
    `${subject}: a job in Redis has one result, so redisPool cannot carry the values that a task yields. ` +
      "Return them together, or have the task send them to a redisChannel",
  );
}

/** The refusal of a task that is a generator. */
export function generatorError(name: string): TypeError {
  return cannotStream(`Task ${show(name)} is a generator`);
}

/** Whether `fn` was declared with `function*`. Only calling another function shows if it returns a generator. */
export function isGeneratorFunction(fn: object): boolean {
  return /GeneratorFunction$/.test(Reflect.get(fn, Symbol.toStringTag) ?? "");
}
