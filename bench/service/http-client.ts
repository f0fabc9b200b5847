// The client of the http suite, in a process of its own. It uses bare sockets, so that it costs less than
// the server and does not hide the server's speed.
import { once } from "node:events";
import { connect } from "node:net";
import { UPLOADS, type Upload } from "./http-requests.ts";

/** Sends `request` again and again on each connection. Each reply must be a 200 that ends with `reply`. */
export interface Job {
  port: number;
  connections: number;
  /** Each connection sends at least one request. */
  durationMs: number;
  request: Uint8Array | Upload;
  reply: Uint8Array;
}

async function sendOnOne({ port, reply }: Job, request: Uint8Array, endMs: number): Promise<number> {
  const socket = connect({ port, host: "127.0.0.1", noDelay: true });
  let count = 0;
  let missing = 0;
  socket.on("data", (data: Buffer) => {
    let body = data;
    if (missing === 0) {
      const end = data.indexOf("\r\n\r\n") + 4;
      if (data.toString("latin1", 9, 12) !== "200") throw new Error(`The reply was ${data.subarray(0, 200)}`);
      missing = reply.length;
      body = data.subarray(end);
    }
    const start = reply.length - missing;
    if (!body.equals(reply.subarray(start, start + body.length))) throw new Error("A reply has wrong bytes");
    missing -= body.length;
    if (missing > 0) return;
    count++;
    if (performance.now() < endMs) socket.write(request);
    else socket.end();
  });
  socket.write(request);
  await once(socket, "close");
  return count;
}

process.on("message", async (job: Job) => {
  const request = "kind" in job.request ? UPLOADS[job.request.kind](job.request.bytes) : job.request;
  const endMs = performance.now() + job.durationMs;
  const counts = await Promise.all(
    Array.from({ length: job.connections }, () => sendOnOne(job, request, endMs)),
  );
  process.send?.(counts.reduce((sum, count) => sum + count));
});
