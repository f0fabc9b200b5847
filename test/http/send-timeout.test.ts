import { once } from "node:events";
import { createServer } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import { connect } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { connect as connectTls } from "node:tls";
import { describe, expect, onTestFinished, test } from "vitest";
import { deferred } from "../helpers.ts";
import { MiB } from "./client.ts";
import { budgeted, head } from "./servers.ts";

// A shared key needs no certificate.
const psk = Buffer.alloc(16, 1);
const TLS = { ciphers: "PSK", maxVersion: "TLSv1.2", checkServerIdentity() {} };
const TRANSPORTS = {
  TCP: [createServer, connect],
  TLS: [
    (listener) => createHttpsServer({ ...TLS, pskCallback: () => psk }, listener),
    (options) => connectTls({ ...options, ...TLS, pskCallback: () => ({ psk, identity: "test" }) }),
  ],
};

describe.each(Object.keys(TRANSPORTS))("over %s", (name) => {
  async function request(options) {
    const [listen, dial] = TRANSPORTS[name];
    const budget = budgeted(options);
    const server = listen(budget.route).listen(0, "127.0.0.1");
    await once(server, "listening");
    const socket = dial({ port: server.address().port, host: "127.0.0.1" }).on("error", () => {});
    onTestFinished(() => void [socket.destroy(), server.close()]);
    socket.write(head(0, "Connection: close\r\n"));
    return { ...budget, socket };
  }

  test("one large write to a client that reads steadily is not cut off", async () => {
    const size = 48 * MiB;
    const sendTimeoutMs = 240;
    const { socket } = await request({
      sendTimeoutMs,
      handle: (_scope, _request, response) => void response.end(Buffer.alloc(size)),
    });
    // The client shares the server's event loop, so however slow the machine, it reads between two checks.
    let [bytes, pauses] = [0, 0];
    for await (const piece of socket) {
      bytes += piece.length;
      if (bytes > (pauses + 1) * 4 * MiB) await sleep(sendTimeoutMs / 6, pauses++);
    }
    expect(bytes).toBeGreaterThan(size);
  });

  test.each(["a", "é"])(
    "a client that reads nothing is cut off while the handler writes %j",
    async (text) => {
      const cutOff = deferred();
      const { idle } = await request({
        sendTimeoutMs: 40,
        async handle({ signal }, _request, response) {
          response.write(Buffer.alloc(24 * MiB));
          while (!signal.aborted) await sleep(2, response.write(text));
          cutOff.resolve(signal.reason);
        },
      });
      expect(await cutOff.promise).toMatchObject({ statusCode: 499 });
      await idle();
    },
  );
});
