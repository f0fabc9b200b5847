// A proxy on loopback that stages the faults of a link between a client and Redis.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { onTestFinished } from "vitest";

/** Writes at the rate of a slow link. It takes any amount at once, so the writer sees no progress. */
function paced(socket, proxy) {
  let line = Promise.resolve();
  let dueMs = 0;
  return (chunk) => {
    if (proxy.bytesPerMs === Infinity) return socket.write(chunk);
    dueMs = Math.max(dueMs, performance.now()) + chunk.length / proxy.bytesPerMs;
    const arrivalMs = dueMs;
    line = line.then(async () => {
      if (socket.destroyed) return;
      await sleep(Math.max(0, arrivalMs - performance.now()));
      socket.write(chunk);
    });
  };
}

/** Stands between clients and a Redis. */
export async function proxyTo({ port }, { onTestFinished: atEnd } = { onTestFinished }) {
  const links = new Set();
  const proxy = {
    /** Where new connections go. */
    target: port,
    /** Once this matches a request, its connection gets no more replies. */
    mute: undefined,
    isRefusing: false,
    bytesPerMs: Infinity,
    /** How many connections it has been asked for. */
    attempts: 0,
    /** All that held connections were sent. */
    held: "",
    /** Drops the client's end of every connection. */
    cut() {
      for (const { near } of links) near.destroy();
    },
    /** Lets nothing through the connections that are open now, even once their clients have left. */
    hold() {
      for (const link of links) link.held = [];
    },
    /** Delivers what was held, and resolves once Redis has dealt with it. */
    async release() {
      const late = [...links].filter(({ held }) => held);
      await Promise.all(late.map(({ far, held }) => once(far.end(Buffer.concat(held)), "close")));
    },
  };
  const server = createServer((near) => {
    proxy.attempts++;
    if (proxy.isRefusing) return near.destroy();
    const far = connect(proxy.target, "127.0.0.1");
    const link = { near, far };
    const [toFar, toNear] = [paced(far, proxy), paced(near, proxy)];
    links.add(link);
    let isMuted = false;
    near.on("data", (chunk) => {
      isMuted ||= proxy.mute?.test(chunk.toString("latin1"));
      if (!link.held) return toFar(chunk);
      link.held.push(chunk);
      proxy.held += chunk.toString("latin1");
    });
    far.on("data", (chunk) => isMuted || link.held || toNear(chunk));
    for (const socket of [near, far]) socket.setNoDelay().on("error", () => {});
    near.on("close", () => link.held || far.destroy());
    far.on("close", () => {
      links.delete(link);
      near.destroy();
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  proxy.port = server.address().port;
  proxy.url = `redis://127.0.0.1:${proxy.port}`;
  atEnd(() => {
    server.close();
    for (const { far } of links) far.destroy();
  });
  return proxy;
}
