// The same service as it is usually written: Buffer.concat, piscina, a limit on each body and no cap.
// It transfers each body to the thread and back, which is the fastest way to use piscina here.
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { Piscina } from "piscina";

const [threads, maxBodyBytes] = process.argv.slice(2).map(Number) as [number, number];
const filename = new URL("./plain-worker.js", import.meta.url).href;
const pool = new Piscina({ filename, minThreads: threads, maxThreads: threads });

async function cipher(request: IncomingMessage, response: ServerResponse, offset: number): Promise<void> {
  const chunks: Buffer[] = [];
  for await (const chunk of request) chunks.push(chunk);
  const block = Buffer.concat(chunks);
  // A small Buffer is a slice of Node's own pool, which cannot be transferred.
  const transferList = block.length === block.buffer.byteLength ? [block.buffer] : [];
  const result: Uint8Array = await pool.run({ block, offset }, { transferList });
  process.stdout.write(`${JSON.stringify({ time: new Date().toISOString(), bytes: result.length })}\n`);
  response.setHeader("content-type", "application/octet-stream").end(result);
}

const server = createServer((request, response) => {
  const { pathname, searchParams } = new URL(request.url ?? "", "http://127.0.0.1");
  if (pathname === "/stats") {
    response.end(JSON.stringify({ peakResidentBytes: process.resourceUsage().maxRSS * 1024 }));
  } else if (Number(request.headers["content-length"]) > maxBodyBytes) {
    response.writeHead(413).end();
  } else {
    cipher(request, response, Number(searchParams.get("offset"))).catch(() => response.writeHead(500).end());
  }
});

server.listen(0, "127.0.0.1", () => {
  console.error(`listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`);
});
process.on("SIGTERM", () => process.exit(0));
