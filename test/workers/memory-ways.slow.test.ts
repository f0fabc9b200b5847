// The ways to take memory that memory.test.ts leaves out.
import { describe } from "vitest";
import { testGrowth } from "./memory.ts";
import { poolOf, processesOf } from "./pools.ts";

const WAYS = [
  "strings",
  "arrays",
  "scratch memory",
  "a WebAssembly module",
  "a new WebAssembly module",
  "a WebAssembly module that hides its memory",
  "ArrayBuffer.resize",
  "an async loop",
  "a loop that catches everything",
  ...("toResizableBuffer" in WebAssembly.Memory.prototype
    ? ["WebAssembly memory as a resizable buffer", "WebAssembly memories as fixed buffers"]
    : []),
];

describe("workerPool", () => testGrowth(poolOf, WAYS));
describe("processPool", () => testGrowth(processesOf, [...WAYS, "WebAssembly memory", "small objects"]));
