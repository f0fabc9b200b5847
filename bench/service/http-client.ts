// The client of the http suite, in a process of its own. It uses bare sockets, so that it costs less than
// the server and does not hide the server's speed.
import { connect, type Socket } from "node:net";
import { UPLOADS, type Upload } from "./http-requests.ts";

/** Sends `request` again and again on each connection. Each reply must be a 200 whose body is `reply`. */
export interface Job {
  port: number;
  connections: number;
  /** Each connection sends at least one request. */
  durationMs: number;
  request: Uint8Array | Upload;
  reply: Uint8Array;
}

function sendOn(socket: Socket, request: Uint8Array, reply: Uint8Array, endMs: number): Promise<number> {
  return new Promise((resolve) => {
    let count = 0;
    let missing = 0;
    socket.removeAllListeners("data").on("data", (data: Buffer) => {
      let body = data;
      if (missing === 0) {
        if (data.toString("latin1", 9, 12) !== "200")
          throw new Error(`The reply was ${data.subarray(0, 200)}`);
        missing = reply.length;
        body = data.subarray(data.indexOf("\r\n\r\n") + 4);
      }
      const start = reply.length - missing;
      if (!body.equals(reply.subarray(start, start + body.length)))
        throw new Error("A reply has wrong bytes");
      missing -= body.length;
      if (missing > 0) return;
      count++;
      if (performance.now() < endMs) socket.write(request);
      else resolve(count);
    });
    socket.write(request);
  });
}

/** They stay open from one job to the next. */
const sockets: Socket[] = [];

process.on("disconnect", () => process.exit());
process.on("message", async ({ port, connections, durationMs, request, reply }: Job) => {
  const bytes = "kind" in request ? UPLOADS[request.kind](request.bytes) : request;
  while (sockets.length < connections) sockets.push(connect({ port, host: "127.0.0.1", noDelay: true }));
  const startMs = performance.now();
  const counts = await Promise.all(
    sockets.map((socket) => sendOn(socket, bytes, reply, startMs + durationMs)),
  );
  process.send?.((counts.reduce((sum, count) => sum + count) * 1000) / (performance.now() - startMs));
});
