import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";

/** A server on loopback, closed when the test ends. Resolves to its origin. */
export async function serve(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

/** The URL of a mailbox that hands on each message that is posted to it. */
export async function mailbox(deliver) {
  const origin = await serve(async (request, response) => {
    const isRight = request.method === "POST" && request.url.startsWith("/mailbox");
    if (isRight) deliver(JSON.parse(await text(request)).message, request);
    response.writeHead(isRight ? 204 : 404).end();
  });
  return `${origin}/mailbox`;
}

export async function drain(receiver, deliver = () => {}) {
  const messages = [];
  for await (const message of receiver) {
    messages.push(message);
    deliver(message);
  }
  return messages;
}
