import { TaskLoadError } from "../common/errors.ts";
import { show } from "../common/text.ts";
import { asPath } from "../platform/stack/frame.ts";

/** The error for a task that cannot be loaded. `why` also says what to do. */
export function loadError(
  { module, name }: { module: string; name: string },
  why: string,
  options?: ErrorOptions,
): TaskLoadError {
  return new TaskLoadError(`Cannot load task ${show(name)} from ${asPath(module)}: ${why}`, options);
}
