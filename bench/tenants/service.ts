// service.ts
import type { RequestListener } from "node:http";
import { cappedAllocator, cappedPool, charge, pageAllocator, type ThreadPool } from "allokit";
import { type RequestRefusal, requestBudget } from "allokit/http";
import { countUsers } from "./report.ts";

const TASK_BYTES = "16 MiB";

/** Serves the tenants that `shares` names. Requests and their tasks hold 128 MiB at most. */
export function service(threads: ThreadPool, shares: Record<string, number>): RequestListener {
  const memory = cappedAllocator(pageAllocator({ shared: true }), { maxBytes: "128 MiB" });
  const pool = cappedPool(threads, { concurrency: threads.concurrency });
  const admit = requestBudget({ memory, pool, maxBodyBytes: "4 MiB", scratchBytes: TASK_BYTES });
  const tenants = new Map(
    Object.entries(shares).map(([name, share]) => [
      `/${name}`,
      { memory: cappedAllocator(memory, { name, share }), pool: cappedPool(pool, { name, share }) },
    ]),
  );
  return async (request, response) => {
    const tenant = tenants.get(request.url ?? "");
    if (tenant === undefined) return void response.writeHead(404).end();
    try {
      using scope = await admit(request, response, tenant);
      using _task = charge(scope.allocator, TASK_BYTES);
      response.end(String(await scope.pool.run(countUsers, scope.body, { maxBytes: TASK_BYTES })));
    } catch (error) {
      const { statusCode = 500, headers } = error as Partial<RequestRefusal>;
      response.writeHead(statusCode, headers).end();
    }
  };
}
