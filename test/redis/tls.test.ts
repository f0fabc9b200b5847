import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { allEnds, expectToWork, refusals } from "./ends.ts";
import { describeRedis } from "./redis.ts";
import { startMutualTls } from "./servers.ts";

const isSkipped = spawnSync("openssl", ["version"]).status !== 0;
if (isSkipped) process.stderr.write("Skipping the tests of TLS: openssl is not installed\n");

describeRedis("mutual TLS", () => {
  test.skipIf(isSkipped)("all four ends show a client certificate, with a URL or without", async () => {
    const { port, tls } = await startMutualTls();
    await expectToWork(await allEnds({ url: `rediss://127.0.0.1:${port}`, connection: { tls } }, "one"));
    await expectToWork(await allEnds({ connection: { host: "127.0.0.1", port, tls } }, "two"));
  });

  test.skipIf(isSkipped)(
    "a certificate that is missing or not trusted is an error on connecting",
    async () => {
      const { port, tls } = await startMutualTls();
      const url = `rediss://127.0.0.1:${port}`;
      for (const [given, why] of [
        [{ ca: tls.ca }, /certificate required|ECONNRESET|EPIPE/],
        [{ ...tls, ca: undefined }, /self-signed certificate/],
        [false, /self-signed certificate/],
      ]) {
        for (const { message } of await refusals({ url, connection: { tls: given } }))
          expect(message).toMatch(why);
      }
    },
  );
});
