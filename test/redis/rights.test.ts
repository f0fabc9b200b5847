import { once } from "node:events";
import { createServer } from "node:net";
import { inspect } from "node:util";
import { expect, onTestFinished, test, vi } from "vitest";
import { freePort } from "../../bench/redis/redis-server.ts";
import { rejectionOf } from "../helpers.ts";
import { allEnds, expectToWork, manualRights, OPENERS, refusals } from "./ends.ts";
import { describeRedis, owned, ownRedis, unique } from "./redis.ts";

describeRedis("users and passwords", (redis) => {
  /** The URL of a new user with these rules. */
  async function userWith(...rules) {
    const user = unique();
    await redis.client.acl("SETUSER", user, "on", ">pw", ...rules);
    return `redis://${user}:pw@127.0.0.1:${redis.port}`;
  }

  test("the rights in the manual, which leave out INFO, are enough, and nothing is printed", async () => {
    const warn = vi.spyOn(console, "warn");
    onTestFinished(() => warn.mockRestore());
    const ends = await allEnds({ url: await userWith(...manualRights().plain, "-info") }, "news");
    await expectToWork(ends);
    expect([ends.errors, warn.mock.calls]).toEqual([[], []]);
  });

  test("a user who has just the commands that the refusals name can do everything", async () => {
    const named = (await refusals({ url: await userWith("~*", "&*", "+eval") })).flatMap(({ message }) =>
      /no right to (.*)/.exec(message)[1].split(", "),
    );
    const rules = named.map((name) => `+${name.replace(/ on the channel.*/, "").replace(" ", "|")}`);
    const ends = await allEnds({ url: await userWith("~*", "&*", "+eval", ...rules) }, unique());
    await expectToWork(ends);
    expect(ends.errors).toEqual([]);
  });

  test.each([
    ["redisPool", ["resetchannels"], /no right to PUBLISH on the channel &allokit:q:abort$/],
    ["serveTasks", ["resetchannels"], /no right to SUBSCRIBE on the channel &allokit:q:abort$/],
    ["redisPool", ["-xread", "-lrem"], /no right to LREM, XREAD$/],
    ["serveTasks", ["-bzpopmin"], /no right to BZPOPMIN$/],
    ["redisChannel", ["-xadd"], /no right to XADD$/],
    ["redisReceiver", ["-xgroup|create"], /no right to XGROUP CREATE$/],
    ["redisChannel", ["-@scripting"], /NOPERM.*'eval'/],
    ["redisPool", ["resetkeys", "~other:*"], /NOPERM.*Grant the user ~allokit:q:\*/],
    ["redisReceiver", ["resetkeys", "~s"], /NOPERM.*Grant the user ~s and ~s:undecodable/],
  ])("%s with %j is refused on connecting, with the missing right", async (name, rules, message) => {
    const error = await rejectionOf(OPENERS[name]({ url: await userWith("~*", "&*", "+@all", ...rules) }));
    expect([error.code, error.message]).toEqual(["ERR_DELIVERY_FAILED", expect.stringMatching(message)]);
  });

  test("a stream needs no channel", async () => {
    const options = { url: await userWith("~*", "+@all"), stream: unique() };
    await (await owned(OPENERS.redisChannel(options)))("hello");
    expect(await (await owned(OPENERS.redisReceiver(options))).receive()).toBe("hello");
  });

  test("all works where INFO has been removed", async () => {
    await expectToWork(await allEnds({ url: (await ownRedis(["--rename-command", "INFO", ""])).url }));
  });

  /** What is shown of the failures to log in with each password. */
  async function failuresWith(port, passwords) {
    const open = (password) => OPENERS.redisChannel({ connection: { host: "127.0.0.1", port, password } });
    const errors = await Promise.all(passwords.map((password) => rejectionOf(open(password))));
    return [...new Set(errors.map(({ message, cause }) => inspect([message, cause.message])))];
  }

  const PASSWORDS = [
    "e",
    "password",
    "user",
    "127",
    "ECONNREFUSED",
    "unknown",
    "it's",
    "a\nb",
    "long".repeat(99),
  ];

  test("a failure reads the same whatever the password is", async () => {
    const [locked, mute] = await Promise.all([
      ownRedis(["--requirepass", "right"]),
      ownRedis(["--rename-command", "AUTH", ""]),
    ]);
    for (const [port, text] of [
      [locked.port, "WRONGPASS invalid username-password pair or user is disabled. Check the user"],
      [mute.port, "ERR unknown command ***"],
      [await freePort(), "ECONNREFUSED 127.0.0.1"],
    ]) {
      expect(await failuresWith(port, PASSWORDS)).toEqual([expect.stringContaining(text)]);
    }
  });

  /** The port of a server that is not Redis, and answers each command with an error. */
  async function impostor(reply) {
    const server = createServer((socket) => {
      socket.on("error", () => {});
      socket.on("data", (chunk) => {
        for (const command of `${chunk}`.split(/^\*\d+\r\n/m).slice(1))
          socket.write(`-${reply(command)}\r\n`);
      });
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void server.close());
    return server.address().port;
  }

  test("a password is not shown by a server that quotes it in words of its own", async () => {
    const port = await impostor((command) => `ERR no such login as ${command.split("\r\n")[3]}`);
    expect(await failuresWith(port, ["s3cret", "no"])).toEqual([
      expect.stringContaining("ERR *** (in reply"),
    ]);
  });

  test("a Redis before 7.0 is told by its reply to a script's header", async () => {
    const reply = "ERR Error compiling script (new function): user_script:1: unexpected symbol near '#'";
    const url = `redis://127.0.0.1:${await impostor(() => reply)}`;
    await expect(OPENERS.redisChannel({ url })).rejects.toThrow("It takes Redis 7.0 or later");
  });
});
