// The usual ways to take memory. The slow files beside this one have the rest of `maxMemoryBytes`.
import { describe } from "vitest";
import { testGrowth } from "./memory.ts";
import { poolOf, processesOf } from "./pools.ts";

describe("workerPool", () => testGrowth(poolOf, ["buffers", "WebAssembly memory", "small objects"]));
describe("processPool", () => testGrowth(processesOf, ["buffers"]));
