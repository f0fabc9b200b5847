import { follow, isThenable } from "../internal/calls/calls.ts";
import { findSanitizer, type RunWatch } from "../platform/sanitizer.ts";
import { Execution } from "../pool/execution.ts";
import { checkedRun, optionsFor, type ThreadPool } from "../pool/pool.ts";
import { type StepHooks, steppedTask } from "./task-steps.ts";

function stepsOf(watch: RunWatch): StepHooks {
  return {
    isAsync: false,
    call(step, context) {
      // The listeners of a task's signal are the task's code, whoever aborts it.
      if (context instanceof Execution) {
        const stop = context.stop.bind(context);
        context.stop = (reason) => watch.enter(() => stop(reason));
      }
      return watch.enter(step);
    },
    resume(step) {
      watch.markGenerator();
      const result = watch.enter(step);
      if (isThenable(result)) return result.finally(() => watch.yielded());
      watch.yielded();
      return result;
    },
  };
}

/**
 * Tells the sanitizer, if there is one, which run of an inline pool is at work, so that it can find data races. `end`
 * stops watching the runs that were leaked.
 */
export function watchingRuns(pool: ThreadPool): ThreadPool & { end(): void } {
  const watches = new Set<RunWatch>();
  let runs = 0;
  const end = (watch: RunWatch): void => {
    watches.delete(watch);
    watch.settled();
  };
  return {
    concurrency: pool.concurrency,
    run: checkedRun((task, input, settings, given) => {
      runs++;
      const watch = findSanitizer()?.watchRun(task.name, runs);
      if (watch === undefined) return pool.run(task, input, given);
      watches.add(watch);
      const options = optionsFor(settings);
      options.onReport &&= (report) => {
        watch.yielded();
        return settings.onReport?.(report);
      };
      return follow(pool.run(steppedTask(task, stepsOf(watch)), input, options), () => end(watch));
    }, pool),
    end: () => watches.forEach(end),
  };
}
