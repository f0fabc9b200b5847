// A service that is sized as plan.ts says. With --no-ceiling, its children have none.
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { cappedAllocator, freeListAllocator, OutOfMemoryError, processPool } from "allokit";
import { type RequestRefusal, requestBudget } from "allokit/http";
import { PLAN } from "./plan.ts";
import { thumbnail } from "./tasks.ts";

const { processes, requestCapBytes, maxBodyBytes } = PLAN;
const maxResidentBytes = process.argv.includes("--no-ceiling") ? Infinity : PLAN.maxResidentBytes;
const pool = processPool({ processes, maxResidentBytes });
const blocks = freeListAllocator(new Uint8Array(2 * requestCapBytes));
const memory = cappedAllocator(blocks, { maxBytes: requestCapBytes });
const admit = requestBudget({ memory, pool, maxBodyBytes, maxWaitMs: 60_000 });

const server = createServer(async (request, response) => {
  if (request.method === "GET") return void response.end(String(process.pid));
  try {
    const scope = await admit(request, response);
    response.end(await scope.pool.run(thumbnail, scope.body).finally(() => scope.dispose()));
  } catch (error) {
    const { statusCode = error instanceof OutOfMemoryError ? 413 : 500 } = error as Partial<RequestRefusal>;
    response.writeHead(statusCode).end();
  }
});

server.listen(0, "127.0.0.1", () =>
  console.error(`listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`),
);
