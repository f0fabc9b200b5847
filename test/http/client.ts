import { once } from "node:events";
import { request } from "node:http";
import { connect } from "node:net";
import { buffer } from "node:stream/consumers";
import { onTestFinished } from "vitest";

export const KiB = 1024;
export const MiB = 1024 * KiB;

/** Bytes that differ from place to place, and from seed to seed. */
export const bytesOf = (length, seed = 0) =>
  Buffer.alloc(
    length,
    Buffer.alloc(257).map((_, index) => index * 7 + seed),
  );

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

/** The ways to post to `path` of the server at `url`. */
export function posterTo(url, path) {
  const declare = (bytes) => begin(url, path, lengthOf(bytes));
  return {
    /** Declares `bytes`, and sends none yet. */
    declare,
    post: (body) => answerTo(declare(body.length).end(body)),
    postChunked: (body) => answerTo(begin(url, path).end(body)),
    /** A bare socket, for what Node's client will not do. */
    socket() {
      const socket = connect(new URL(url).port, "127.0.0.1").on("error", () => {});
      onTestFinished(() => socket.destroy());
      return socket;
    },
  };
}

/** The head of a request, to write to a bare socket. */
export const headOf =
  (path) =>
  (bytes, extra = "") =>
    `POST ${path} HTTP/1.1\r\nHost: test\r\nContent-Length: ${bytes}\r\n${extra}\r\n`;
