import { heapAllocator, trackingAllocator } from "allokit";
import { container } from "allokit/container";
import { expect, test } from "vitest";
import { deferred, nextTurn, rejectionOf, thrownBy } from "../helpers.ts";

/** `part(name)` is something whose disposal is written to `log`, and then does `step`. */
function recorder() {
  const log = [];
  const part = (name, step) => ({
    dispose() {
      log.push(name);
      return step?.();
    },
  });
  return { log, part };
}

const fail = (message) => {
  throw new Error(message);
};

test("the last made ends first, each awaited, by whichever one method it has", async () => {
  const { log, part } = recorder();
  const slowly = (name) => () => {
    log.push(name);
    return nextTurn().then(() => log.push(`${name} done`));
  };
  const scope = container()
    .scoped("async", () => ({
      ...part("no"),
      [Symbol.dispose]: fail,
      [Symbol.asyncDispose]: slowly("async"),
    }))
    .scoped("sync", () => ({ ...part("no"), [Symbol.dispose]: () => log.push("sync") }))
    .transient("function", () => Object.assign(() => {}, { dispose: slowly("function") }))
    .scoped("data", () => ({ dispose: true }))
    .build()
    .scope();
  for (const name of ["sync", "function", "data", "async", "function"]) scope.get(name);
  await scope.dispose();
  expect(log.join()).toBe("function,function done,async,async done,function,function done,sync");
});

test("values and singletons outlive a scope, even when a factory passes them on", async () => {
  const { log, part } = recorder();
  const builder = container()
    .value("value", part("value"))
    .value("promised", Promise.resolve(part("promised")))
    .given("given")
    .singleton("one", () => part("one"))
    .singleton("slow", async () => part("slow"));
  const names = ["value", "promised", "given", "one", "slow"];
  const passOn = (chain, name) =>
    chain
      .scoped(`sync ${name}`, (parts) => parts[name])
      .transient(`async ${name}`, async (parts) => parts[name]);
  const app = names.reduce(passOn, builder).build();
  const scope = app.scope({ given: part("given") });
  for (const name of names) for (const how of ["async", "sync"]) scope.get(`${how} ${name}`);
  await scope.dispose();
  expect(log).toEqual([]);
  await app.dispose();
  expect(log).toEqual(["slow", "one"]);
});

test("a decorator's wrapper ends before what it wraps, and the same object ends once", async () => {
  const { log, part } = recorder();
  const scope = container()
    .scoped("a", () => part("inner"))
    .decorate("a", (inner) => inner)
    .decorate("a", () => part("outer"))
    .decorate("a", async (inner) => inner)
    .value("b", part("value"))
    .decorate("b", (inner) => inner)
    .build()
    .scope();
  scope.get("a");
  scope.get("b");
  await scope.dispose();
  expect(log).toEqual(["outer", "inner"]);
});

test("a tracker that decorates each scope's allocator finds that scope's leak", async () => {
  const app = container()
    .scoped("allocator", () => heapAllocator())
    .decorate("allocator", (inner) => trackingAllocator(inner))
    .build();
  const [tidy, leaky] = [app.scope(), app.scope()];
  tidy.get("allocator").free(tidy.get("allocator").alloc(Uint8Array, 8));
  leaky.get("allocator").alloc(Uint8Array, 8);
  await tidy.dispose();
  expect((await rejectionOf(leaky.dispose())).code).toBe("ERR_LEAK");
});

test("the root ends its open scopes first, and waits for one that is already ending", async () => {
  const { log, part } = recorder();
  const gate = deferred();
  const app = container()
    .given("name")
    .singleton("root", () => part("root"))
    .scoped("own", ({ name }) => part(name, () => name === "ending" && gate.promise))
    .build();
  const [ending] = ["ending", "older", "newer"].map((name) => {
    const scope = app.scope({ name });
    scope.get("own");
    return scope;
  });
  app.get("root");
  const disposals = [ending.dispose(), app.dispose()];
  await nextTurn();
  expect(log).toEqual(["ending", "newer", "older"]);
  gate.resolve();
  await Promise.all(disposals);
  expect(log.slice(3)).toEqual(["root"]);
});

test("disposal goes on past failures, and reports each one once", async () => {
  const { log, part } = recorder();
  const app = container()
    .singleton("fine", () => part("fine"))
    .singleton("throws", () => part("throws", () => fail("thrown")))
    .scoped("rejects", () => part("rejects", async () => fail("rejected")))
    .build();
  const scope = app.scope();
  for (const name of ["fine", "throws", "rejects"]) scope.get(name);
  const error = await rejectionOf(app.dispose());
  expect(error).toBeInstanceOf(AggregateError);
  expect(error.errors.map(({ message }) => message)).toEqual(["rejected", "thrown"]);
  await Promise.all([app.dispose(), scope.dispose()]);
  expect(log).toEqual(["rejects", "throws", "fine"]);
});

test("new work is refused as soon as disposal begins, and a second call waits for the first", async () => {
  const { log, part } = recorder();
  const gate = deferred();
  const app = container()
    .singleton("slow", () => part("slow", () => gate.promise))
    .build();
  app.get("slow");
  app.dispose();
  const second = app.dispose().then(() => log.push("second"));
  const errors = [
    thrownBy(() => app.get("slow")),
    thrownBy(() => app.scope()),
    await rejectionOf(app.validate()),
  ];
  expect(errors.map(({ code }) => code)).toEqual(["ERR_DISPOSED", "ERR_DISPOSED", "ERR_DISPOSED"]);
  await nextTurn();
  expect(log).toEqual(["slow"]);
  gate.resolve();
  await second;
  expect(log).toEqual(["slow", "second"]);
});

test("what was made for a factory or a decorator that throws is still disposed", async () => {
  const { log, part } = recorder();
  const scope = container()
    .transient("taken", () => part("taken"))
    .scoped("throws", ({ taken }) => fail(typeof taken))
    .scoped("rejects", async ({ taken }) => fail(typeof taken))
    .scoped("wrapped", () => part("inner"))
    .decorate("wrapped", () => fail("decorator"))
    .build()
    .scope();
  thrownBy(() => scope.get("throws"));
  thrownBy(() => scope.get("wrapped"));
  await rejectionOf(scope.get("rejects"));
  await scope.dispose();
  expect(log).toEqual(["taken", "inner", "taken"]);
});

test("disposal waits for a pending factory, and ends its result after the parts that took it", async () => {
  const { log, part } = recorder();
  const gate = deferred();
  const app = container()
    .singleton("driver", () => part("driver"))
    .scoped("socket", () => part("socket"))
    .scoped("db", (parts) => gate.promise.then(() => parts.driver && parts.socket && part("db")))
    .scoped("users", ({ db }) => ({ db, ...part("users") }))
    .build();
  app.scope().get("users");
  const disposal = app.dispose();
  await nextTurn();
  expect(log).toEqual([]);
  gate.resolve();
  await disposal;
  expect(log).toEqual(["users", "db", "socket", "driver"]);
});

test("while it ends, a part can reach what has been made, and can make nothing new", async () => {
  const { log, part } = recorder();
  const scope = container()
    .scoped("made", () => ({ name: "made" }))
    .scoped("unmade", () => part("unmade"))
    .scoped("lazy", (parts) => part("lazy", () => log.push(parts.made.name) && parts.unmade))
    .build()
    .scope();
  scope.get("made");
  scope.get("lazy");
  expect((await rejectionOf(scope.dispose())).code).toBe("ERR_DISPOSED");
  expect(log).toEqual(["lazy", "made"]);
});

test("a factory that begins the disposal has its own result disposed too", async () => {
  const { log, part } = recorder();
  const app = container()
    .scoped("a", () => app.dispose() && part("a"))
    .build();
  app.scope().get("a");
  await app.dispose();
  expect(log).toEqual(["a"]);
});
