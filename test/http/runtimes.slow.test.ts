import { expect, test } from "vitest";
import { exec } from "../helpers.ts";
import { findProgram } from "../package/project.ts";

for (const [name, args] of [
  ["bun", []],
  ["deno", ["run", "--allow-all", "--no-lock"]],
]) {
  const program = findProgram(name);
  test.skipIf(!program)(`admit.fetch works on ${name}'s own server`, async () => {
    const env = { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" };
    const { code, stdout, stderr } = await exec(program, [...args, "test/fixtures/web-server.js"], { env });
    // Deno prints this notice to any program that uses `request.signal`.
    const logged = stderr.replace(/^Deno.serve: request.signal aborts on successful responses.*\n/, "");
    expect({ code, logged }).toEqual({ code: 0, logged: "" });
    expect(JSON.parse(stdout)).toEqual({
      wholeEchoes: 30,
      chunked: "abc",
      form: "b",
      holdsWhileStreaming: true,
      oversized: 413,
    });
  });
}
