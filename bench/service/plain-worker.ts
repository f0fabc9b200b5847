import { Piscina } from "piscina";
import { shiftInto } from "../../examples/caesar.ts";

/** Ciphers a block and transfers it back. */
export default function cipher({ block, offset }: { block: Uint8Array; offset: number }): unknown {
  shiftInto(block, block, offset);
  // A typed array is movable, though piscina's types do not list this form of it.
  return Piscina.move(block as never);
}
