import { ArrayList, arenaAllocator, cappedAllocator, heapAllocator, trackingAllocator } from "allokit";
import * as entry from "allokit/container";
import { expect, test, vi } from "vitest";
import { nextTurn, range, rejectionOf, script, thrownBy } from "../helpers.ts";

const { container } = entry;

test("the entry exports one function", () => {
  expect(Object.keys(entry)).toEqual(["container"]);
});

test("each lifetime is made on first use, and as often as it says", () => {
  const [one, each, every] = range(3).map(() => vi.fn(() => ({})));
  const app = container().singleton("one", one).scoped("each", each).transient("every", every).build();
  const [a, b] = [app.scope(), app.scope()];
  const counts = () => [one, each, every].map((factory) => factory.mock.calls.length);
  expect(counts()).toEqual([0, 0, 0]);
  expect(a.get("one")).toBe(app.get("one"));
  expect(b.get("one")).toBe(app.get("one"));
  expect(a.get("each")).toBe(a.get("each"));
  expect(a.get("each")).not.toBe(b.get("each"));
  expect(a.get("every")).not.toBe(a.get("every"));
  app.get("every");
  expect(counts()).toEqual([1, 2, 3]);
});

test.each([undefined, null, 0, false])("a part that is %s is still made only once", (result) => {
  const factory = vi.fn(() => result);
  const app = container().value("value", result).singleton("made", factory).build();
  expect([app.get("value"), app.get("made"), app.get("made")]).toEqual([result, result, result]);
  expect(factory).toHaveBeenCalledTimes(1);
});

test.each(["__proto__", "constructor", "then", "resolver", "part"])("%s is a name like any other", (name) => {
  const app = container()
    .value(name, 1)
    .scoped("taker", (parts) => parts[name])
    .build();
  expect(app.scope().get("taker")).toBe(1);
});

test("each request gets its own budget, and gives everything back", async () => {
  const memory = trackingAllocator(heapAllocator());
  const app = container()
    .value("memory", memory)
    .scoped("allocator", ({ memory }) => arenaAllocator(cappedAllocator(memory, { maxBytes: "4 KiB" })))
    .transient("list", ({ allocator }) => new ArrayList(allocator, Uint32Array))
    .build();
  const [a, b] = [app.scope(), app.scope()];
  a.get("list").ensureCapacity(1024);
  b.get("list").ensureCapacity(1024);
  expect(thrownBy(() => a.get("list").append(1)).code).toBe("ERR_OUT_OF_MEMORY");
  await a[Symbol.asyncDispose]();
  expect(memory.stats().liveBytes).toBe(4096);
  await app[Symbol.asyncDispose]();
  expect(memory.stats().liveBytes).toBe(0);
});

test("a factory's argument lists exactly what it may take, and cannot be changed", async () => {
  const app = container()
    .value("a", 1)
    .scoped("b", () => 2)
    .singleton("shared", (parts) => ({ ...parts }))
    .scoped("all", async (parts) => parts)
    .value("later", 3)
    .build();
  const parts = await app.scope().get("all");
  expect({ ...parts }).toEqual({ a: 1, b: 2, shared: { a: 1 } });
  expect(["b" in parts, "later" in parts]).toEqual([true, false]);
  expect(() => Object.assign(parts, { a: 5 })).toThrow(TypeError);
});

test("scopes keep their own values, as they were when the scope opened", async () => {
  const app = container()
    .given("user")
    .scoped("greeting", async (parts) => {
      await nextTurn();
      return `hello ${parts.user}`;
    })
    .decorate("user", (user) => user.toUpperCase())
    .build();
  const values = { user: "ada" };
  const first = app.scope(values);
  values.user = "bob";
  const greetings = [first, app.scope(values)].map((scope) => scope.get("greeting"));
  expect(await Promise.all(greetings)).toEqual(["hello ADA", "hello BOB"]);
});

test("an override reaches the parts that take it, and leaves the original builder alone", () => {
  const real = vi.fn(() => "real");
  const base = container()
    .value("suffix", "!")
    .singleton("store", real)
    .decorate("store", (store) => `[${store}]`)
    .scoped("user", ({ store }) => `uses ${store}`);
  const swapped = base.override("store", ({ suffix }) => `fake${suffix}`);
  expect(swapped.build().scope().get("user")).toBe("uses fake!");
  expect(real).not.toHaveBeenCalled();
  expect(base.build().scope().get("user")).toBe("uses [real]");
});

test("branches of a builder, and containers built from one, share nothing", () => {
  const base = container().singleton("list", () => []);
  expect([1, 2].map((n) => base.value("n", n).build().get("n"))).toEqual([1, 2]);
  expect(base.build().get("list")).not.toBe(base.build().get("list"));
});

test("decorators apply in order, once for each making, and reach earlier takers", () => {
  const outer = vi.fn((inner, { mark }) => `${inner}${mark}`);
  const scope = container()
    .value("mark", "!")
    .scoped("text", () => "a")
    .scoped("taker", ({ text }) => text)
    .decorate("text", (inner) => `(${inner})`)
    .decorate("text", outer)
    .build()
    .scope();
  expect([scope.get("taker"), scope.get("text")]).toEqual(["(a)!", "(a)!"]);
  expect(outer).toHaveBeenCalledTimes(1);
});

test("a promise is shared while it is pending, and a failure is tried again", async () => {
  const failure = new Error("down");
  const connect = vi
    .fn(async () => "up")
    .mockImplementationOnce(() => {
      throw failure;
    })
    .mockRejectedValueOnce(failure);
  const app = container().singleton("db", connect).build();
  expect(thrownBy(() => app.get("db"))).toBe(failure);
  expect(await Promise.all([app.get("db"), app.get("db")].map(rejectionOf))).toEqual([failure, failure]);
  expect([await app.get("db"), await app.get("db"), connect.mock.calls.length]).toEqual(["up", "up", 3]);
});

test("a part may be a thenable, which is not started, or a proxy that refuses unknown names", async () => {
  const then = vi.fn();
  const strict = new Proxy({}, { get: () => expect.unreachable() });
  const app = container()
    .singleton("query", () => ({ then }))
    .singleton("settings", () => strict)
    .build();
  expect([app.get("query").then === then, app.get("settings") === strict]).toEqual([true, true]);
  await app.dispose();
  expect(then).not.toHaveBeenCalled();
});

test("a disposed scope is garbage, even one that first asked for a singleton", async () => {
  const { stdout, stderr } = await script(
    `import { container } from "allokit/container";
    const app = container().singleton("keeper", (parts) => ({ parts })).given("request")
      .scoped("handler", ({ keeper, request }) => ({ keeper, request, dispose() {} })).build();
    async function serve() {
      const request = {};
      const scope = app.scope({ request });
      scope.get("handler");
      await scope.dispose();
      return new WeakRef(request);
    }
    const request = await serve();
    await new Promise(setImmediate);
    gc();
    console.log(request.deref(), "parts" in app.get("keeper"));`,
    ["--expose-gc"],
  );
  expect(stdout + stderr).toBe("undefined true\n");
});
