// What `toBlocks` returns, and how `fromBlocks` checks it.

import type { Allocator, Block } from "../../allocator/allocator.ts";
import { checkIntact } from "../../allocator/blocks/block.ts";
import { show } from "../../common/text.ts";
import { isTypedArray } from "../../platform/kinds.ts";
import { findSanitizer } from "../../platform/sanitizer.ts";
import { Column, type Layout } from "./column.ts";

/** Stands for the allocator of a collection that only reads blocks which something else owns. */
export const READ_ONLY: Allocator = /* @__PURE__ */ Object.freeze({}) as Allocator;

/** A table as plain data. */
export interface TableData {
  readonly kind: string;
  readonly length: number;
  readonly isBare: boolean;
  readonly columns: Readonly<Record<string, Block>>;
}

/** The error for data that `toBlocks` of this class did not make. */
export function notBlocksOf(owner: string, data: unknown): TypeError {
  const { kind } = Object(data);
  const isOtherClass = kind !== owner && ["HashMap", "HashSet", "MultiArrayList"].includes(kind);
  const got = isOtherClass ? `that of a ${kind}` : show(data);
  return new TypeError(`${owner}.fromBlocks: data must be the result of a ${owner}'s toBlocks(), got ${got}`);
}

/** A column over one of the blocks in `data`, which is checked to have `length` elements. */
export function borrow(data: TableData, block: unknown, length = data.length, name = ""): Column {
  findSanitizer()?.checkPassed(block, "fromBlocks");
  if (isTypedArray(block)) checkIntact(block);
  if (!isTypedArray(block) || block.length !== length) throw notBlocksOf(data.kind, data);
  return Column.over(name, block);
}

/** The layout over the blocks in `data`. */
export function borrowedLayout(owner: string, data: TableData): Layout {
  if (data?.kind !== owner || !Number.isInteger(data.length) || !data.columns) throw notBlocksOf(owner, data);
  const fields = Object.entries(data.columns).map(([name, block]) => borrow(data, block, data.length, name));
  return { fields, isBare: data.isBare };
}
