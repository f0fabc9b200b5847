import { expect, onTestFinished } from "vitest";
import { startService } from "../../build/examples/service/service.js";
import { wiring } from "../../build/examples/service/wiring.js";
import { answerTo, begin, headOf, lengthOf, MiB, posterTo } from "../http/client.ts";

const PATH = "/cipher?offset=1";

export const shifted = (bytes, offset) => bytes.map((byte) => byte + offset);

/** What a client needs of the service at `url`. */
export function clientOf(url) {
  const send = (path, body, options) => answerTo(begin(url, path, options).end(body));
  return {
    ...posterTo(url, PATH),
    url,
    send,
    post: (body, offset = 1) => send(`/cipher?offset=${offset}`, body, lengthOf(body.length)),
    postChunked: (body, offset = 1) => send(`/cipher?offset=${offset}`, body),
    stats: async () => JSON.parse((await send("/stats", undefined, { method: "GET" })).body),
  };
}

export const head = headOf(PATH);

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
