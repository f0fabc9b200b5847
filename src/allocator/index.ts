// What the main entry exports of this folder.
export { type Allocator, type AllocOptions, type Block, type BlockType, chargeSymbol } from "./allocator.ts";
export {
  type ArenaAllocator,
  type ArenaAllocatorOptions,
  arenaAllocator,
  type RetentionStats,
} from "./arena/arena.ts";
export { type FixedBufferAllocator, fixedBufferAllocator } from "./arena/fixed-buffer.ts";
export {
  type CappedAllocator,
  type CappedAllocatorOptions,
  type CappedAllocatorStats,
  cappedAllocator,
  type MemoryCap,
  type Reservation,
  type ReservationStats,
  type ReserveOptions,
  type ReservingAllocator,
} from "./capped/capped.ts";
export type { Holder } from "./capped/reservations.ts";
export { type Charge, charge } from "./charge.ts";
export { dupe, encodeUtf8 } from "./copy.ts";
export { fallbackAllocator } from "./fallback.ts";
export { type FreeListAllocator, type FreeListStats, freeListAllocator } from "./free-list/free-list.ts";
export { heapAllocator } from "./heap.ts";
export { type PageAllocatorOptions, pageAllocator } from "./pages/page-allocator.ts";
export { allocShared, sharedAllocator } from "./shared.ts";
export { type SlabAllocator, type SlabAllocatorOptions, slabAllocator } from "./slab.ts";
export {
  type TrackingAllocator,
  type TrackingAllocatorStats,
  trackingAllocator,
} from "./tracking.ts";
export { type WasmAllocator, type WasmAllocatorOptions, wasmAllocator } from "./wasm.ts";
