import { EventEmitter } from "node:events";
import { eventChannel } from "allokit";
import { expect, test, vi } from "vitest";
import { rejectionOf } from "../helpers.ts";

test("an EventTarget gets every value as the detail, undefined too", async () => {
  const [bus, details] = [new EventTarget(), []];
  bus.addEventListener("mail", (event) => details.push(event instanceof CustomEvent && event.detail));
  for (const message of [undefined, null, 0]) await eventChannel(bus, "mail")(message);
  expect(details).toEqual([undefined, null, 0]);
});

test("an emitter's listener gets the message itself, and its throw is a DeliveryError", async () => {
  const [name, listener] = [Symbol("mail"), vi.fn(JSON.parse)];
  const error = await rejectionOf(eventChannel(new EventEmitter().on(name, listener), name)("{"));
  expect([error.code, error.cause.name, listener.mock.calls]).toEqual([
    "ERR_DELIVERY_FAILED",
    "SyntaxError",
    [["{"]],
  ]);
});

test("a bad bus or name is refused when the channel is made", () => {
  expect(() => eventChannel({}, "mail")).toThrow(/bus must be/);
  expect(() => eventChannel(new EventEmitter())).toThrow(/eventName must be/);
});
