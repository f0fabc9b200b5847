import type { Session } from "node:inspector";

/**
 * While a thread has an inspector session, V8 keeps the arguments of its last 1,000 `console` calls.
 * This has `session` release them as they come. It refers to nothing outside itself, so that its text can be
 * run on another thread.
 */
export function discardConsoleEntries(session: Session): void {
  const inspector = process.getBuiltinModule("inspector");
  let isScheduled = false;
  function discard(): void {
    // A debugger shows the entries, and would have kept them without us.
    if (inspector.url() === undefined) session.post("Runtime.discardConsoleEntries");
  }
  session.on("Console.messageAdded", () => {
    // This message is stored only after the event, so it needs a second call.
    discard();
    if (isScheduled) return;
    isScheduled = true;
    void Promise.resolve().then(() => {
      isScheduled = false;
      discard();
    });
  });
  session.post("Console.enable");
}
