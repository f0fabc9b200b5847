// A task's code runs in steps: the call of its function, and for a generator, the work up to each `yield`.
import { isThenable } from "../internal/calls/calls.ts";
import { isGenerator } from "../pool/generator.ts";
import type { AnyGenerator, Task, TaskContext } from "../pool/task.ts";

type Step = IteratorResult<unknown> | Promise<IteratorResult<unknown>>;

/** Stands between a pool and the steps of one run. Each method must call its `step` once. */
export interface StepHooks {
  call(step: () => unknown, context: TaskContext): unknown;
  /** With `isClosing`, the step runs the generator's `finally` blocks. */
  resume(step: () => Step, isClosing: boolean): Step;
  /** Whether `resume` returns a promise even if its step does not. */
  readonly isAsync: boolean;
}

function withHooks(generator: AnyGenerator, hooks: StepHooks): object {
  let isClosing = false;
  const stepped = {
    next: () => hooks.resume(() => generator.next(), isClosing),
    return(value: unknown) {
      isClosing = true;
      return hooks.resume(() => generator.return(value), isClosing);
    },
    throw: (error: unknown) => generator.throw(error),
    [hooks.isAsync || Symbol.asyncIterator in generator ? Symbol.asyncIterator : Symbol.iterator]: () =>
      stepped,
  };
  return stepped;
}

/** A task for one run on the calling thread, whose steps go through `hooks`. */
export function steppedTask<I, O>(task: Task<I, O>, hooks: StepHooks): Task<I, O> {
  const wrap = (returned: unknown): unknown =>
    isGenerator(returned) ? withHooks(returned, hooks) : returned;
  return {
    ...task,
    fn(...args) {
      const returned = hooks.call(() => task.fn(...args), args[1]);
      return (isThenable(returned) ? Promise.resolve(returned).then(wrap) : wrap(returned)) as O;
    },
  };
}
