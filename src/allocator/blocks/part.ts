import { AttachedFields } from "../../internal/attached-fields.ts";
import type { Block } from "../allocator.ts";

/** Where a view lies in a block. */
export interface Part {
  readonly block: Block;
  readonly offset: number;
  readonly bytes: number;
}

/** Lets an allocator find a collection's column as it finds a block, even once the view has been emptied. */
export class PartTag extends AttachedFields {
  readonly #part: Part;

  constructor(view: Block, part: Part) {
    super(view);
    this.#part = part;
  }

  static read(view: Block): Part | undefined {
    return Object(view) === view && #part in view ? (view as PartTag).#part : undefined;
  }
}
