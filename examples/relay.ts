import type { Channel } from "allokit";

/** Where a message can go. Any async function will do for either. */
export interface Audiences {
  sendVip: Channel;
  sendEveryone: Channel;
}

/** Sends a message that contains `CONFIDENTIAL` to the VIPs, and any other to everyone. */
export function relayMessageToRelevantChannel(
  message: string,
  { sendVip, sendEveryone }: Audiences,
): Promise<void> {
  return message.includes("CONFIDENTIAL") ? sendVip(message) : sendEveryone(message);
}
