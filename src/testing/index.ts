export { type DebugAllocator, type DebugAllocatorOptions, debugAllocator } from "./debug-allocator.ts";
export { testingAllocator, testingChannel, testingPool } from "./resources.ts";
