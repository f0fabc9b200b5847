// The ways to take memory, and how many bytes each takes.

import type { Readable } from "node:stream";
import { HeapAllocator } from "../../allocator/heap.ts";
import { PageAllocator } from "../../allocator/pages/page-allocator.ts";
import { visitObjects } from "../../internal/serialize/clone.ts";
import { types } from "../../platform/kinds.ts";
import { builtin, optionalBuiltin } from "../../platform/node.ts";
import { INSIDE_NODE } from "./origin.ts";
import type { Call, Interceptor, Patches } from "./patches.ts";
import type { Watcher } from "./watcher.ts";

/** Is given a call before it runs, and returns how to get the bytes that it took from its result. */
type Measure = (call: Call) => (result: unknown) => number;

/** The functions of one object that take memory. Their names in a report start with `prefix`: `new` for a class. */
type Row = readonly [prefix: string, owner: object | undefined, keys: readonly string[], measure?: Measure];

interface WasmApi {
  Memory: new () => { buffer: ArrayBuffer };
  Instance: new () => { exports: object };
}

function sizeOf(value: unknown): number {
  return ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value) ? value.byteLength : 0;
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}

/** The bytes of the unshared buffers within a structured clone. */
function bytesWithin(clone: unknown): number {
  const values = new Set<object>();
  visitObjects(clone, (object) => Boolean(values.add(ArrayBuffer.isView(object) ? object.buffer : object)));
  return sum([...values].filter(types.isArrayBuffer).map(sizeOf));
}

const ofResult: Measure = () => sizeOf;

const unlessView: Measure = ({ args }) => (types.isAnyArrayBuffer(args[0]) ? () => 0 : sizeOf);

const ofGrowth: Measure = ({ self }) => {
  const before = sizeOf(self);
  return () => sizeOf(self) - before;
};

/** A transfer to the same length moves the memory, and any other copies it. */
const unlessMoved: Measure = ({ self }) => {
  const before = sizeOf(self);
  return (result) => (sizeOf(result) === before ? 0 : sizeOf(result));
};

const ofClone: Measure = ({ args }) => {
  const { transfer } = Object(args[1]);
  if (typeof transfer !== "object" || !transfer?.[Symbol.iterator]) return bytesWithin;
  const list = [...transfer];
  // An iterator can be read only once.
  if (typeof transfer.next === "function") args[1] = { transfer: list.values() };
  const moved = sum(list.map(sizeOf));
  return (clone) => bytesWithin(clone) - moved;
};

/** What a stream makes, unless its reader is given text. */
const ofPushed: Measure = (call) => () =>
  (call.self as Readable).readableEncoding ? 0 : sizeOf(call.args[0]);

/** For a function that may give its result to a callback. */
function ofArgument(index: number): Measure {
  return (call) => () => Number(call.args[index]);
}

function wasmRows(wasm: WasmApi | undefined): Row[] {
  if (wasm === undefined) return [];
  const bytesOf = (memory: unknown): number => (memory instanceof wasm.Memory ? memory.buffer.byteLength : 0);
  const ofGrow: Measure = ({ self }) => {
    const before = bytesOf(self);
    return () => bytesOf(self) - before;
  };
  const ofExports: Measure = (call) => (result) => {
    const imported = Object.values(call.args[1] ?? {}).flatMap((module) => Object.values(module ?? {}));
    const { exports } = Object(result).instance ?? result;
    return sum(
      [...new Set(Object.values(exports))].filter((value) => !imported.includes(value)).map(bytesOf),
    );
  };
  return [
    ["WebAssembly.Memory's ", wasm.Memory.prototype, ["grow"], ofGrow],
    ["new WebAssembly.", wasm, ["Memory"], () => bytesOf],
    ["new WebAssembly.", wasm, ["Instance"], ofExports],
    ["WebAssembly.", wasm, ["instantiate", "instantiateStreaming"], ofExports],
  ];
}

/** What the language itself offers, in one realm. */
function realmRows(realm: typeof globalThis): Row[] {
  const TypedArray = Object.getPrototypeOf(realm.Int8Array);
  const classes = Object.getOwnPropertyNames(realm).filter((name) =>
    /^(Big)?(Int|Uint|Float)\d+\w*Array$/.test(name),
  );
  const buffers = realm.ArrayBuffer.prototype;
  const shared = realm.SharedArrayBuffer?.prototype;
  return [
    ["TypedArray.", TypedArray, ["from", "of"]],
    ["Uint8Array.", realm.Uint8Array, ["fromBase64", "fromHex"]],
    ["a typed array's ", TypedArray.prototype, ["slice", "map", "filter", "toSorted", "toReversed", "with"]],
    ["an ArrayBuffer's ", buffers, ["slice"]],
    ["an ArrayBuffer's ", buffers, ["resize"], ofGrowth],
    ["an ArrayBuffer's ", buffers, ["transfer", "transferToFixedLength"], unlessMoved],
    ["a SharedArrayBuffer's ", shared, ["slice"]],
    ["a SharedArrayBuffer's ", shared, ["grow"], ofGrowth],
    ["new ", realm, [...classes, "ArrayBuffer", "SharedArrayBuffer"], unlessView],
    ["", realm, ["structuredClone"], ofClone],
    ...wasmRows(Reflect.get(realm, "WebAssembly")),
  ];
}

/** What Node adds. zlib needs no row, since it takes its memory through `Buffer`. */
function nodeRows(): Row[] {
  const buffer = builtin("buffer");
  const crypto = optionalBuiltin("crypto");
  const classOf = (name: string): object | undefined => crypto && Reflect.get(crypto, name)?.prototype;
  const hashes = ["Hash", "Hmac"].map(classOf);
  const ciphers = ["Cipheriv", "Decipheriv"].map(classOf);
  return [
    ["Buffer.", buffer.Buffer, ["alloc", "allocUnsafe", "allocUnsafeSlow", "concat", "copyBytesFrom", "of"]],
    ["Buffer.", buffer.Buffer, ["from"], unlessView],
    ["", buffer, ["transcode", "SlowBuffer"]],
    ["a Blob's ", buffer.Blob.prototype, ["arrayBuffer", "bytes"]],
    ["TextEncoder's ", builtin("util").TextEncoder.prototype, ["encode"]],
    ["v8.", builtin("v8"), ["serialize"]],
    ["", crypto, ["randomBytes"], ofArgument(0)],
    ["", crypto, ["scrypt", "scryptSync"], ofArgument(2)],
    ["", crypto, ["pbkdf2", "pbkdf2Sync"], ofArgument(3)],
    ["", crypto, ["hkdf", "hkdfSync"], ofArgument(4)],
    [
      "crypto.",
      crypto,
      ["hash", "sign", "publicEncrypt", "publicDecrypt", "privateEncrypt", "privateDecrypt"],
    ],
    ["crypto.subtle.", crypto?.subtle, ["digest", "encrypt", "decrypt", "sign", "deriveBits"]],
    ...hashes.map((owner): Row => ["a hash's ", owner, ["digest"]]),
    ...ciphers.map((owner): Row => ["a cipher's ", owner, ["update", "final", "getAuthTag"]]),
    // As streams they call none of those methods.
    ...[...hashes, ...ciphers].map((owner): Row => ["a crypto stream's ", owner, ["push"], ofPushed]),
  ];
}

function observe(watcher: Watcher, by: string, measure: Measure, call: Call): unknown {
  const bytesOf = measure(call);
  const result = call.proceed();
  if (types.isPromise(result)) {
    const record = watcher.locate("memory", by, call.entry);
    if (record === undefined) return result;
    return result.then((value) => {
      record(bytesOf(value));
      return value;
    });
  }
  const bytes = bytesOf(result);
  if (bytes > 0) watcher.locate("memory", by, call.entry)?.(bytes);
  return result;
}

/** Reports every new piece of memory to `watcher`. */
export function watchMemory(patches: Patches, watcher: Watcher): void {
  // Jest runs a test in a realm of its own, where Node's modules still return the main realm's values.
  const realms = new Set<typeof globalThis>([globalThis, builtin("vm").runInThisContext("globalThis")]);
  for (const [prefix, owner, keys, measure = ofResult] of [
    ...[...realms].flatMap(realmRows),
    ...nodeRows(),
  ]) {
    for (const key of keys) {
      const interceptor: Interceptor = (call) => observe(watcher, prefix + key, measure, call);
      if (prefix.startsWith("new "))
        patches.interceptClass(owner, key, interceptor, (entry) => watcher.watchesMemoryOf(entry));
      else patches.intercept(owner, key, interceptor);
    }
  }
  // Node makes its buffers with this class. Only here does a `randomBytes` show that was saved before the check,
  // as a named import is in a runner's own realm.
  patches.interceptSuper(Reflect.get(builtin("buffer").Buffer, Symbol.species), (call) =>
    typeof call.args[0] === "number" ? observe(watcher, INSIDE_NODE, ofResult, call) : call.proceed(),
  );
  // Patched from here, so that the allocator's hot path has no test for a running check.
  patches.intercept(HeapAllocator.prototype, "alloc", ({ entry, proceed }) => {
    const block = watcher.muted(proceed) as Uint8Array;
    const by = types.isSharedArrayBuffer(block.buffer) ? "sharedAllocator" : "heapAllocator";
    watcher.recordOwn("memory", `a ${by}'s alloc`, entry, block.byteLength);
    return block;
  });
  for (const key of ["acquire", "resize"]) {
    patches.intercept(PageAllocator.prototype, key, ({ entry, proceed }) => {
      const block = watcher.muted(proceed) as Uint8Array;
      watcher.recordOwn("memory", "a pageAllocator's alloc", entry, block.byteLength);
      return block;
    });
  }
}
