import { container } from "allokit/container";
import { asFunction, asValue, createContainer } from "awilix";
import type { Timed, Workload } from "../workload.ts";

const REQUESTS = 1000;

interface Counter {
  open: number;
}

/** A part with something to end, so that both containers are seen to dispose. */
class Resource {
  readonly counter: Counter;

  constructor(counter: Counter) {
    this.counter = counter;
    counter.open++;
  }

  dispose(): void {
    this.counter.open--;
  }
}

interface Parts {
  counter: Counter;
  settings: { limit: number };
  session: Resource;
  transaction: Resource;
  users: object;
  orders: object;
  handler: object;
}

// Both containers get these same factories: one singleton, and five parts for each request.
const settings = (): Parts["settings"] => ({ limit: 10 });
const resource = ({ counter }: Pick<Parts, "counter">): Resource => new Resource(counter);
const users = ({ session, settings }: Pick<Parts, "session" | "settings">): object => ({ session, settings });
const orders = ({ transaction, users }: Pick<Parts, "transaction" | "users">): object => ({
  transaction,
  users,
});
const handler = ({ users, orders }: Pick<Parts, "users" | "orders">): object => ({ users, orders });

function requests<S extends { dispose(): Promise<void> }>(
  counter: Counter,
  open: () => S,
  use: (scope: S) => unknown,
): Timed {
  return {
    async run() {
      for (let request = 0; request < REQUESTS; request++) {
        const scope = open();
        use(scope);
        const made = counter.open;
        await scope.dispose();
        if (made !== 2 || counter.open !== 0) throw new Error("A scope did not make and end its resources");
      }
    },
  };
}

function ours(): Timed {
  const counter = { open: 0 };
  const app = container()
    .value("counter", counter)
    .singleton("settings", settings)
    .scoped("session", resource)
    .scoped("transaction", resource)
    .scoped("users", users)
    .scoped("orders", orders)
    .scoped("handler", handler)
    .build();
  return requests(
    counter,
    () => app.scope(),
    (scope) => scope.get("handler"),
  );
}

function awilix(strict: boolean): Timed {
  const counter = { open: 0 };
  const disposed = asFunction(resource)
    .scoped()
    .disposer((made) => made.dispose());
  const app = createContainer<Parts>({ strict }).register({
    counter: asValue(counter),
    settings: asFunction(settings).singleton(),
    session: disposed,
    transaction: disposed,
    users: asFunction(users).scoped(),
    orders: asFunction(orders).scoped(),
    handler: asFunction(handler).scoped(),
  });
  return requests(
    counter,
    () => app.createScope(),
    (scope) => scope.resolve("handler"),
  );
}

/** The container beside awilix, whose strict mode checks lifetimes as ours always does. */
export const workloads: Workload[] = [
  {
    title: "open a scope, resolve five parts, dispose it",
    operations: REQUESTS,
    contenders: { container: ours, awilix: () => awilix(false), "awilix, strict": () => awilix(true) },
    ratios: [
      ["container", "awilix", 2],
      ["container", "awilix, strict", 2],
    ],
  },
];
