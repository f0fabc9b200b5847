// What the main entry exports of this folder.
export { type ArenaChannel, arenaChannel } from "./arena.ts";
export { type CappedChannelOptions, cappedChannel } from "./capped.ts";
export type { Channel, Receiver, SignalOptions } from "./channel.ts";
export { type EventBus, eventChannel } from "./event.ts";
export { type HttpChannelOptions, httpChannel } from "./http.ts";
export { type PortReceiver, portReceiver } from "./port/receiver.ts";
export { type PortChannel, type PortChannelOptions, portChannel } from "./port/sender.ts";
export { type Queue, type QueueChannel, type QueueChannelOptions, queueChannel } from "./queue.ts";
export { type SelectCase, type Selected, type Sending, select, sending } from "./select.ts";
export {
  type TrackingChannel,
  type TrackingChannelOptions,
  type TrackingChannelStats,
  trackingChannel,
} from "./tracking.ts";
