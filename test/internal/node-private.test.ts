// When one of these fails, Node has changed a private field: mend src/platform/node-private.ts.
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { statSync } from "node:fs";
import { createServer, request } from "node:http";
import { connect, createServer as createTcpServer } from "node:net";
import { MessageChannel, Worker } from "node:worker_threads";
import { expect, onTestFinished, test, vi } from "vitest";
import {
  awaitsContinue,
  bytesSent,
  exitWithoutListeners,
  nativeBinding,
  newSerializer,
  wrapExitAndKill,
} from "../../src/platform/node-private.ts";
import { script, thrownBy } from "../helpers.ts";

test("Node's process.reallyExit still ends a thread without its exit listeners", async () => {
  const heard = new Int32Array(new SharedArrayBuffer(4));
  const source = `process.on("exit", () => { require("worker_threads").workerData[0] = 1; });
    (${exitWithoutListeners})(7);
    for (;;);`;
  const worker = new Worker(source, { eval: true, workerData: heard });
  onTestFinished(() => worker.terminate());
  expect([...(await once(worker, "exit")), heard[0]]).toEqual([7, 0]);
});

test("Node's process.kill and process.exit still call process._kill and process.reallyExit", async () => {
  const result = await script(`import { writeSync } from "node:fs";
    (${wrapExitAndKill})((proceed) => (writeSync(1, "wrapped "), proceed()));
    process.kill(process.pid, 0);
    process.exit(7);`);
  expect(result).toEqual({ code: 7, stdout: "wrapped wrapped ", stderr: "" });
});

test("Node's _expect_continue and _sent100 still tell whether a client waits for 100 Continue", async () => {
  const seen = [];
  const answer = (_request, response) => {
    seen.push(awaitsContinue(response));
    response.writeContinue();
    seen.push(awaitsContinue(response));
    response.end();
  };
  const server = createServer(answer).on("checkContinue", answer).listen(0, "127.0.0.1");
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, "listening");
  for (const headers of [{ expect: "100-continue" }, {}]) {
    const sent = request({ host: "127.0.0.1", port: server.address().port, method: "POST", headers }).end();
    (await once(sent, "response"))[0].resume();
  }
  expect(seen).toEqual([true, false, false, false]);
});

test("a socket's handle still counts the bytes of a write that has only partly left", async () => {
  const server = createTcpServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const client = connect(server.address().port, "127.0.0.1").pause();
  const [socket] = await once(server, "connection");
  onTestFinished(() => void [client.destroy(), socket.destroy(), server.close()]);
  const size = 32 * 1024 * 1024;
  const written = new Promise((resolve) => socket.write(Buffer.alloc(size), resolve));
  expect([bytesSent(socket) > 0, bytesSent(socket) < size, socket.writableLength]).toEqual([
    true,
    true,
    size,
  ]);
  client.resume();
  await written;
  expect(bytesSent(socket)).toBe(size);
});

test("Node's serializer still calls _getDataCloneError and _writeHostObject", () => {
  const refuse = (native) => {
    throw native;
  };
  expect(thrownBy(() => newSerializer(refuse).writeValue(() => {})).name).toBe("DataCloneError");
  const { port1 } = new MessageChannel();
  expect(thrownBy(() => newSerializer(refuse).writeValue({ port1 }))).toBe(port1);
  port1.close();
});

test("Node's synchronous calls still go through the objects that process.binding returns", () => {
  const [stat, spawn] = [
    vi.spyOn(nativeBinding("fs"), "stat"),
    vi.spyOn(nativeBinding("spawn_sync"), "spawn"),
  ];
  onTestFinished(() => void vi.restoreAllMocks());
  statSync(".");
  spawnSync(process.execPath, ["--version"]);
  expect([stat.mock.calls.length, spawn.mock.calls.length]).toEqual([1, 1]);
});
