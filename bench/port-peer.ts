// The far end of the port benchmarks: it sends a batch each time that it is asked to.
import { type MessagePort, parentPort, workerData } from "node:worker_threads";
import { portChannel } from "allokit";

/** What the far end is started with. */
export interface PeerData {
  port: MessagePort;
  isBare: boolean;
  message: unknown;
}

const { port, isBare, message } = workerData as PeerData;
const send = isBare ? undefined : portChannel<unknown>(port);

parentPort?.on("message", async (count: number) => {
  if (send === undefined) for (let index = 0; index < count; index++) port.postMessage(message);
  else for (let index = 0; index < count; index++) await send(message);
});
