export { allocatorContract } from "./contracts/allocator.ts";
export { type ChannelFactory, channelContract } from "./contracts/channel.ts";
export type { ContractCheck } from "./contracts/contract.ts";
export { type PoolContractOptions, poolContract, poolContractTasks } from "./contracts/pool.ts";
export { type DebugAllocator, type DebugAllocatorOptions, debugAllocator } from "./debug-allocator.ts";
export { type FailingOptions, failingAllocator, failingChannel, failingPool } from "./failing.ts";
export { type Resources, testingAllocator, testingChannel, testingPool } from "./resources.ts";
export { checkAllAllocationFailures, checkAllFailures, type SweepOptions } from "./sweep.ts";
