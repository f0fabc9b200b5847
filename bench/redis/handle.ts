import { type Order, total } from "../work.ts";

/** The work of the `total` task, as a BullMQ processor. Its threads need it as a default export. */
export default async function handle(job: { data: Order }): Promise<unknown> {
  return total(job.data);
}
