import { WiringError } from "allokit";
import { container } from "allokit/container";
import { describe, expect, test, vi } from "vitest";
import { deferred, nextTurn, range, rejectionOf, thrownBy } from "../helpers.ts";

const none = () => ({});
const takes = (name) => (parts) => parts[name];
const fails = (error) => () => {
  throw error;
};

function faultOf(step) {
  const error = thrownBy(step);
  expect(error).toBeInstanceOf(WiringError);
  expect(error.code).toBe("ERR_WIRING");
  return error.message;
}

const faultIn = (builder, name) => faultOf(() => builder.build().scope().get(name));

test("a missing name is reported with the path to it", () => {
  const builder = container().scoped("users", takes("db")).scoped("handler", takes("users"));
  expect(faultIn(builder, "handler")).toBe("handler → users → db: not registered");
  expect(faultIn(builder, "toString")).toBe("toString: not registered");
});

test("a cycle is reported from either end, and so is a part that takes itself", () => {
  const builder = container().scoped("a", takes("b")).scoped("b", takes("a")).transient("c", takes("c"));
  expect(faultIn(builder, "a")).toMatch(/^a → b: .* registered before it, which rules out a cycle/);
  expect(faultIn(builder, "b")).toMatch(/^b → a → b: /);
  expect(faultIn(builder, "c")).toMatch(/^c → c: a part cannot take itself/);
});

test.each(["override", "decorate"])("%s cannot close a cycle", (method) => {
  const builder = container().scoped("a", none).scoped("b", takes("a"));
  const closed = builder[method]("a", (...args) => args.at(-1).b);
  expect(faultIn(closed, "b")).toMatch(/^b → a → b: /);
});

test("a factory that asks the container for itself does not overflow the stack", () => {
  const app = container()
    .singleton("a", () => app.get("a"))
    .build();
  expect(faultOf(() => app.get("a"))).toMatch(/^a: a cycle/);
});

test.each(["scoped", "transient", "given"])("a singleton cannot take a %s name, even one made", (kind) => {
  const app = container()[kind]("request", none).singleton("cache", takes("request")).build();
  const scope = app.scope(kind === "given" ? { request: {} } : undefined);
  scope.get("request");
  expect(faultOf(() => scope.get("cache"))).toMatch(/^cache → request: a singleton cannot take a /);
});

test("the rules still hold after a factory has awaited", async () => {
  const app = container()
    .scoped("request", none)
    .singleton("cache", (parts) => nextTurn().then(() => parts.request))
    .build();
  expect((await rejectionOf(app.scope().get("cache"))).message).toMatch(/^cache → request: /);
});

test("the root has no scoped part, not even by way of a transient one", () => {
  const app = container().given("user").scoped("arena", none).transient("list", takes("arena")).build();
  expect(["user", "arena", "list"].map((name) => faultOf(() => app.get(name)))).toEqual(
    ["user", "arena", "list → arena"].map(
      (path) => `${path}: only a scope has this part; open one with scope()`,
    ),
  );
});

test.each(["value", "singleton", "scoped", "transient", "given"])("%s refuses a duplicate name", (method) => {
  expect(faultOf(() => container().value("a", 1)[method]("a", none))).toMatch(/^a: already registered/);
});

test("only what is registered can be decorated or overridden", () => {
  expect(faultOf(() => container().decorate("a", none))).toMatch(/^a: not registered.* to decorate/);
  expect(faultOf(() => container().override("a", none))).toMatch(/^a: not registered.* to override/);
  expect(faultOf(() => container().given("a").override("a", none))).toMatch(/^a: pass another value/);
});

test("a scope takes exactly the declared values", () => {
  const app = container().value("limit", 1).given("user").build();
  expect(faultOf(() => app.scope())).toBe("user: scope() needs a value for this name");
  expect(faultOf(() => app.scope({ user: 1, limit: 2 }))).toMatch(/^limit: .* not declared with given/);
  expect(app.scope({ user: undefined }).get("user")).toBeUndefined();
});

test.each([
  [() => container().value("", 1), /value: name must be a string/],
  [() => container().scoped(Symbol("a"), none), /scoped: name must be a string/],
  [() => container().singleton("a", {}), /singleton: the factory of "a" must be a function/],
  [() => container().value("a", 1).override("a", 2), /override: .* "a" must be a function, got 2/],
  [() => container().build().get(1), /get: name must be a string, got 1/],
  [() => container().build().scope(null), /scope: values must be an object, got null/],
])("a wrong argument is a TypeError that names it (%#)", (step, message) => {
  expect(step).toThrow(TypeError);
  expect(step).toThrow(message);
});

test("a long path keeps both of its ends", () => {
  const chain = range(100).reduce((builder, n) => builder.scoped(`p${n}`, takes(`p${n - 1}`)), container());
  expect(faultIn(chain, "p99")).toMatch(/^p99 → … → p9 → .* → p0 → p-1: not registered$/);
});

describe("validate", () => {
  test("makes everything once, disposes the trial scope and keeps the singletons", async () => {
    const ended = [];
    const [one, each, every] = ["one", "each", "every"].map((name) =>
      vi.fn(() => ({ dispose: () => void ended.push(name) })),
    );
    const app = container()
      .given("user")
      .singleton("one", one)
      .scoped("each", async ({ user }) => each(user))
      .transient("every", every)
      .build();
    await app.validate({ user: "sample" });
    app.get("one");
    expect([one.mock.calls.length, each.mock.calls, ended]).toEqual([1, [["sample"]], ["every", "each"]]);
    expect((await rejectionOf(app.validate())).message).toBe("user: validate() needs a value for this name");
  });

  test("lists every fault once, where it began", async () => {
    const [refused, late, stuck] = ["refused\n  twice", "late", "stuck"].map((text) => new Error(text));
    const connect = vi.fn(fails(refused));
    const app = container()
      .scoped("request", () => ({ dispose: fails(stuck) }))
      .singleton("cache", takes("request"))
      .singleton("db", connect)
      .scoped("users", takes("db"))
      .scoped("mail", () => Promise.reject(late))
      .scoped("newsletter", (parts) => nextTurn().then(() => parts.mail))
      .scoped("page", takes("cache"))
      .transient("typo", takes("user"))
      .build();
    const error = await rejectionOf(app.validate());
    expect(error.code).toBe("ERR_WIRING");
    expect(error.message.split("\n  ")).toEqual([
      "The wiring has 5 faults",
      expect.stringMatching(/^cache → request: a singleton/),
      "db: refused twice",
      "mail: late",
      "typo → user: not registered",
      "disposing the trial scope: stuck",
    ]);
    expect(error.cause.errors.filter(({ code }) => code === undefined)).toEqual([refused, late, stuck]);
    expect(connect).toHaveBeenCalledTimes(1);
  });

  test("does not hold a fault against a later use", async () => {
    const app = container()
      .singleton("db", vi.fn(() => "up").mockImplementationOnce(fails(new Error("down"))))
      .singleton("lazy", (parts) => () => parts.db)
      .build();
    await rejectionOf(app.validate());
    expect(app.get("lazy")()).toBe("up");
  });

  test("keeps its report short, and the rest in the cause", async () => {
    const add = (builder, n) => builder.scoped(`p${n}`, fails(new Error("x".repeat(10_000))));
    const error = await rejectionOf(range(50).reduce(add, container()).build().validate());
    expect(error.message).toMatch(/^The wiring has 50 faults\n.*and 30 more, in this error's cause$/s);
    expect([error.message.length < 7000, error.cause.errors.length]).toEqual([true, 50]);
  });

  test("stops when the container is disposed under it", async () => {
    const slow = deferred();
    const later = vi.fn();
    const app = container()
      .singleton("slow", () => slow.promise)
      .singleton("later", later)
      .build();
    const [validation, disposal] = [rejectionOf(app.validate()), app.dispose()];
    slow.resolve();
    await disposal;
    expect([(await validation).code, later.mock.calls]).toEqual(["ERR_DISPOSED", []]);
  });
});

test("container() takes no options, and says so", () => {
  expect(() => container({ strict: true })).toThrow(/container: there is no option "strict"/);
});
