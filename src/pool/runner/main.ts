// The code that every thread and child process starts from. The build makes it the text of `RUNTIME`.
export { runProcess } from "../process/desk.ts";
export { runSupervisor } from "../process/supervisor.ts";
export { runThread } from "../worker/desk.ts";
