import { respond, statsOf } from "./routes.ts";
import { listen, type ServerOptions } from "./server.ts";
import type { Wiring } from "./wiring.ts";

/** What `GET /stats` shows. */
export type Stats = ReturnType<typeof statsOf>;

/** The running service. */
export interface Service {
  url: string;
  /**
   * Finishes the open requests, disposes everything, and resolves to the last counts.
   *
   * @throws {LeakError} When a tracker still holds something.
   */
  stop(): Promise<Stats>;
}

/** Builds and checks the wiring, then listens. If either fails, nothing is left running. */
export async function startService(wiring: Wiring, options: ServerOptions): Promise<Service> {
  const app = wiring.build();
  try {
    await app.validate({ request: { headers: {} } });
    const server = await listen(options, (exchange) => respond(app, exchange, options.onError));
    let stopped: Promise<Stats> | undefined;
    const stop = async (): Promise<Stats> => {
      await using ending = app;
      await server.close();
      return statsOf(ending);
    };
    return { url: server.url, stop: () => (stopped ??= stop()) };
  } catch (error) {
    await app.dispose();
    throw error;
  }
}
