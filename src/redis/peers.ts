// A static import of a missing package fails before any code can say what to install, and an awaited
// one would keep `require` from loading this entry.

import { createRequire } from "node:module";
import { checkPeer } from "../internal/peers.ts";
import { libraryFile } from "../platform/stack/user-frames.ts";

const require = createRequire(libraryFile());

function isMissing(name: string): boolean {
  try {
    require.resolve(name);
    return false;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "MODULE_NOT_FOUND") return true;
    throw error;
  }
}

const missing = ["bullmq", "ioredis"].filter(isMissing);
if (missing.length > 0) {
  const message = `allokit/redis cannot find ${missing.join(" or ")}. Run: npm install ${missing.join(" ")}`;
  throw Object.assign(new Error(message), { code: "ERR_MODULE_NOT_FOUND" });
}

checkPeer("allokit/redis", "bullmq", "5.64", 6);
checkPeer("allokit/redis", "ioredis", "5.8", 6);

/** The `bullmq` package. */
export const bullmq: typeof import("bullmq") = require("bullmq");

/** The `ioredis` package. */
export const ioredis: typeof import("ioredis") = require("ioredis");
