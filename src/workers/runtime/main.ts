// The code that every thread and child process starts from. The build makes it the text of `RUNTIME`.

export { runSupervisor } from "../process/supervisor.ts";
export { runProcess } from "../process/worker-endpoint.ts";
export { runThread } from "../thread/worker-endpoint.ts";
