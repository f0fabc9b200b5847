import { once } from "node:events";
import { request } from "node:http";
import { connect } from "node:net";
import { buffer } from "node:stream/consumers";
import { expect, onTestFinished } from "vitest";
import { startService } from "../../build/examples/service/service.js";
import { wiring } from "../../build/examples/service/wiring.js";

export const KiB = 1024;
export const MiB = 1024 * KiB;

/** Bytes that differ from place to place, and from seed to seed. */
export const bytesOf = (length, seed = 0) =>
  Buffer.alloc(
    length,
    Buffer.alloc(257).map((_, index) => index * 7 + seed),
  );

export const shifted = (bytes, offset) => bytes.map((byte) => byte + offset);

/** Starts a request on a connection of its own, which is to close after the answer. */
export function begin(url, path, options = {}) {
  const client = request(url + path, { method: "POST", agent: false, ...options });
  client.on("error", () => {}).flushHeaders();
  onTestFinished(() => client.destroy());
  return client;
}

export async function answerTo(client) {
  const [response] = await once(client, "response");
  return { status: response.statusCode, headers: response.headers, body: await buffer(response) };
}

export const lengthOf = (bytes) => ({ headers: { "content-length": bytes } });

/** What a client needs of the service at `url`. */
export function clientOf(url) {
  const send = (path, body, options) => answerTo(begin(url, path, options).end(body));
  return {
    url,
    send,
    post: (body, offset = 1) => send(`/cipher?offset=${offset}`, body, lengthOf(body.length)),
    postChunked: (body, offset = 1) => send(`/cipher?offset=${offset}`, body),
    /** Declares `bytes`, and sends none yet. */
    declare: (bytes) => begin(url, "/cipher?offset=1", lengthOf(bytes)),
    stats: async () => JSON.parse((await send("/stats", undefined, { method: "GET" })).body),
    /** A bare socket, for what Node's client will not do. */
    socket() {
      const socket = connect(new URL(url).port, "127.0.0.1").on("error", () => {});
      onTestFinished(() => socket.destroy());
      return socket;
    },
  };
}

export const head = (bytes, extra = "") =>
  `POST /cipher?offset=1 HTTP/1.1\r\nHost: test\r\nContent-Length: ${bytes}\r\n${extra}\r\n`;

/** Starts the service. When the test ends, it must stop with no leak and no error left in `errors`. */
export async function serve({ change = (builder) => builder, timeoutMs = 20_000, ...limits } = {}) {
  const [errors, audited] = [[], []];
  const builder = wiring(
    { bodyBytes: MiB, memoryBytes: 4 * MiB, threads: 1, queue: 64, ...limits },
    async (record) => {
      audited.push(record);
    },
  );
  const service = await startService(change(builder), {
    port: 0,
    timeoutMs,
    onError: (error) => errors.push(error),
  });
  onTestFinished(async () => {
    await service.stop();
    expect(errors).toEqual([]);
  });
  return { ...clientOf(service.url), stop: service.stop, errors, audited };
}
