// A child shares the program's terminal. As Node ends, it puts a terminal's settings back to what they were when
// it started. In a child, that would undo a change that the program has made since, such as raw mode for a prompt.
import { builtin } from "../../platform/node.ts";
import { wrapExitAndKill } from "../../platform/node-private.ts";

/** In a child: swaps the terminal for the null device at the last moment. Node skips a descriptor that has changed. */
export function leaveTerminalOnExit(): void {
  const { closeSync, openSync } = builtin("fs");
  const terminals = [1, 2].filter((fd) => (fd === 1 ? process.stdout : process.stderr).isTTY);
  wrapExitAndKill((proceed, [, signal]) => {
    for (const fd of signal === undefined ? terminals : []) {
      try {
        closeSync(fd);
        // It gets the lowest free number, which must not go to a profile that Node has yet to write.
        openSync(builtin("os").devNull, "w");
      } catch {
        // A task has closed it already, or the permission model refuses.
      }
    }
    return proceed();
  });
}

/** In the parent: undoes what Node's handler of a fatal signal has done in a child, where no JavaScript ran. */
export function restoreRawMode(): void {
  // Asked first, because reading `process.stdin` opens it.
  if (!builtin("tty").isatty(0) || !process.stdin.isRaw) return;
  // Node ignores a request for the mode that it believes to be set.
  process.stdin.setRawMode(false).setRawMode(true);
}
