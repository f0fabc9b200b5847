import type { Allocator, Block, BlockType } from "../../allocator/allocator.ts";
import { checkNoOptions } from "../../common/options.ts";
import { bytesOf, NodeBuffer } from "../../platform/bytes.ts";
import { assert, type Checks, type ContractCheck, contractOf } from "./contract.ts";

const TYPES = [
  Uint8Array,
  Int8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
  NodeBuffer,
] as BlockType<Block>[];

const LENGTHS = [1, 3, 16, 17, 100, 1000, 5000];

function assertFilled(bytes: Uint8Array, value: number, what: string): void {
  const index = bytes.findIndex((byte) => byte !== value);
  assert.ok(index < 0, `${what}: byte ${index} of ${bytes.length} is ${bytes[index]}, not ${value}`);
}

function freeAll(allocator: Allocator, blocks: Block[]): void {
  for (const block of blocks.toReversed()) allocator.free(block);
}

const checks: Checks<Allocator> = {
  "alloc returns the type and length asked for": (allocator) => {
    for (const type of TYPES) {
      const block = allocator.alloc(type, 10);
      assert.equal(block.constructor, type);
      assert.equal(block.length, 10);
      allocator.free(block);
    }
  },

  "blocks are zeroed, even in memory that was used before": (allocator) => {
    for (const zero of [true, false, true]) {
      const blocks = LENGTHS.map((length) =>
        allocator.alloc(Uint8Array, length, zero ? undefined : { zero }),
      );
      if (zero) for (const block of blocks) assertFilled(block, 0, "a new block");
      for (const block of blocks) block.fill(0xff);
      freeAll(allocator, blocks);
    }
  },

  "live blocks never overlap": (allocator) => {
    const take = (length: number, mark: number): Uint8Array =>
      allocator.alloc(Uint8Array, length).fill(mark + 1);
    const blocks = [...LENGTHS, ...LENGTHS].map(take);
    for (const [index, block] of blocks.entries()) {
      if (index % 3 !== 1) continue;
      const { length } = block;
      allocator.free(block);
      blocks[index] = take(length, index);
    }
    for (const [index, block] of blocks.entries()) assertFilled(block, index + 1, "a live block");
    freeAll(allocator, blocks);
  },

  "blocks are aligned to their elements and to the alignment asked for": (allocator) => {
    const blocks: Block[] = [];
    for (const type of TYPES) blocks.push(allocator.alloc(Uint8Array, 3), allocator.alloc(type, 2));
    for (const alignment of [1, 2, 8, 16, 64, 1024]) {
      const odd = allocator.alloc(Uint8Array, 3);
      const block = allocator.alloc(Uint8Array, 5, { alignment });
      assert.equal(block.byteOffset % alignment, 0, `alloc ignored alignment ${alignment}`);
      const resized = allocator.realloc(odd, 2, { alignment });
      assert.equal(resized.byteOffset % alignment, 0, `realloc ignored alignment ${alignment}`);
      blocks.push(block, resized);
    }
    freeAll(allocator, blocks);
  },

  "realloc keeps the type and the contents, and zeroes what it adds": (allocator) => {
    for (const type of [Uint8Array, Float64Array, Buffer] as BlockType<Block>[]) {
      let block = allocator.alloc(type, 8);
      const neighbours: Uint8Array[] = [];
      for (const [step, length] of [9, 4, 8, 8, 600, 3, 40].entries()) {
        const oldBytes = bytesOf(block).fill(step + 1).length;
        if (step % 3 === 2) neighbours.push(allocator.alloc(Uint8Array, 8).fill(0xee));
        block = allocator.realloc(block, length);
        assert.equal(block.constructor, type);
        assert.equal(block.length, length);
        assertFilled(bytesOf(block).subarray(0, oldBytes), step + 1, "what realloc kept");
        assertFilled(bytesOf(block).subarray(oldBytes), 0, "what realloc added");
      }
      for (const neighbour of neighbours) assertFilled(neighbour, 0xee, "a neighbour of a resized block");
      freeAll(allocator, [...neighbours, block]);
    }
  },

  "length 0 can be allocated, resized and freed": (allocator) => {
    allocator.free(allocator.alloc(Uint8Array, 0));
    const grown = allocator.realloc(allocator.alloc(Int32Array, 0), 4);
    assert.deepEqual([...grown], [0, 0, 0, 0]);
    const emptied = allocator.realloc(grown, 0);
    assert.equal(emptied.length, 0);
    allocator.free(emptied);
  },

  "a bad length or alignment is a RangeError": (allocator) => {
    const block = allocator.alloc(Uint8Array, 4);
    for (const length of [-1, 1.5, Number.NaN]) {
      assert.throws(() => allocator.alloc(Uint8Array, length), { name: "RangeError" }, `alloc of ${length}`);
      assert.throws(() => allocator.realloc(block, length), { name: "RangeError" }, `realloc to ${length}`);
    }
    for (const alignment of [0, 3, -8]) {
      assert.throws(
        () => allocator.alloc(Uint8Array, 4, { alignment }),
        { name: "RangeError" },
        `alignment ${alignment}`,
      );
    }
    allocator.free(block);
  },

  "a request too large for the engine is refused, and the old block stays valid": (allocator) => {
    const block = allocator.alloc(Uint8Array, 4).fill(7);
    const refusal = { code: "ERR_OUT_OF_MEMORY" };
    assert.throws(() => allocator.realloc(block, Number.MAX_SAFE_INTEGER), refusal);
    assert.throws(() => allocator.alloc(Float64Array, Number.MAX_SAFE_INTEGER), refusal);
    const next = allocator.alloc(Uint8Array, 4);
    assertFilled(block, 7, "a block whose realloc was refused");
    freeAll(allocator, [block, next]);
  },
};

/**
 * Returns the checks that every allocator must pass, to run on your own.
 *
 * Each check calls `create` for a new allocator, needs up to 64 KiB from it, and disposes it if it can.
 *
 * @example for (const { name, run } of allocatorContract(() => myAllocator())) test(name, run);
 */
export function allocatorContract(
  create: () => Allocator | Promise<Allocator>,
  ...none: []
): ContractCheck[] {
  checkNoOptions("allocatorContract", none);
  return contractOf("allocatorContract", checks, create);
}
