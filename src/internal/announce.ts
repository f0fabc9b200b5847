// How the library's own pools and `readFile` tell a running `checkOnlyInjected` that they are used.
// A diagnostics channel costs nothing without a subscriber, and reaches across copies of the library.
import type { ResourceKind } from "../common/errors.ts";
import { optionalBuiltin } from "../platform/node.ts";

/** What is published. */
export interface Announcement {
  readonly kind: ResourceKind;
  /** The public function that takes the resource. */
  readonly by: string;
}

/** The name of the diagnostics channel. */
export const USE_CHANNEL = "allokit:use";

function findChannel(): import("node:diagnostics_channel").Channel | undefined {
  return optionalBuiltin("diagnostics_channel")?.channel(USE_CHANNEL);
}

const channel = /* @__PURE__ */ findChannel();

/** Tells any running check that `by` takes a resource for its caller. */
export function announceUse(kind: ResourceKind, by: string): void {
  if (channel?.hasSubscribers) channel.publish({ kind, by } satisfies Announcement);
}
