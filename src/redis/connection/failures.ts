// What a failure of Redis means, and how much of its text may be shown.
import { messageOf } from "../../common/text.ts";

/** The replies to AUTH that are known to quote nothing. Of any other, only the code is safe. */
const SAFE_REPLY_TO_AUTH = new RegExp(
  "^(WRONGPASS invalid username-password pair or user is disabled\\.|ERR unknown command|" +
    "ERR max number of clients reached|DENIED Redis is running in protected mode|ERR|WRONGPASS|NOAUTH|)",
);

/** Another node takes the writes now. */
const NOT_PRIMARY = /^(READONLY|UNBLOCKED|MASTERDOWN|NOREPLICAS)\b/;
const NOT_READY = /^(LOADING|BUSY)\b/;
const REDIRECTED = /^(MOVED|ASK|TRYAGAIN|CLUSTERDOWN)\b/;

const ADVICE: readonly (readonly [RegExp, string])[] = [
  [/^(WRONGPASS|NOAUTH)/, "Check the user and the password"],
  [/^OOM/, "Redis is full: raise its maxmemory, or keep less in it at once"],
  [/^READONLY/, "This is a replica: connect to the primary"],
  [/cluster support disabled/, "Leave out cluster: true"],
  [/compiling script.*near '#'/, "It takes Redis 7.0 or later"],
];

/**
 * The message of an error, without any part in which Redis may quote a password. It is cut by its form
 * alone: blanking the password wherever it occurs would show which words it is made of.
 */
export function reasonOf(error: unknown): string {
  const message = messageOf(error);
  if (Object(error).command?.name !== "auth") return message.replace(/(args beginning with:).*/s, "$1 ***");
  const [safe = ""] = SAFE_REPLY_TO_AUTH.exec(message) ?? [];
  return safe === message ? safe : `${safe} *** (in reply to AUTH)`.trimStart();
}

/** What to do about a reason, as a sentence to append to it. */
export function adviceOn(reason: string, isCluster: boolean): string {
  const advice =
    !isCluster && /^(MOVED|CROSSSLOT)/.test(reason)
      ? "This is a Cluster: set cluster: true"
      : ADVICE.find(([pattern]) => pattern.test(reason))?.[1];
  return advice === undefined ? "" : `${reason.endsWith(".") ? "" : "."} ${advice}`;
}

/** Whether Redis refused a command without running it, and a new connection may succeed. */
export function isTransient({ message }: Error, isCluster: boolean): boolean {
  return NOT_PRIMARY.test(message) || NOT_READY.test(message) || (isCluster && REDIRECTED.test(message));
}
