/** Reports an error that no caller waits for, as a process warning. */
export function warn(error: Error): void {
  (globalThis.process?.emitWarning ?? console.warn)(error);
}
