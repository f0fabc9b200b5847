/** What a pool, a server, a channel or a receiver must be allowed to use. */
export interface Requirements {
  /** Keys that it uses. On a Cluster they lie in one slot, whose node it connects to. */
  readonly keys: readonly [string, ...string[]];
  /** The ACL pattern that covers all its keys, where they are more than these. */
  readonly pattern?: string;
  /**
   * Its commands, separated by commas, where `#` is the first key and `&` the channel. Each has as many
   * arguments as it must: Redis looks for keys among them without counting first.
   */
  readonly commands: string;
  /** Its Pub/Sub channel. */
  readonly channel?: string;
}

// As a script that may write, it is refused by a replica, by a node that is loading, and by one that
// does not have the slot. So one call tells whether a connection is of any use.
const CHECK = `#!lua flags=allow-oom
local missing = {}
for command in string.gmatch(ARGV[1], "[^,]+") do
  local words = {}
  for word in string.gmatch(command, "%S+") do
    table.insert(words, word == "#" and KEYS[1] or word == "&" and ARGV[2] or word)
  end
  if redis.acl_check_cmd and not redis.acl_check_cmd(unpack(words)) then
    local hasSubcommands = words[1] == "xinfo" or words[1] == "xgroup"
    local name = string.upper(table.concat(words, " ", 1, hasSubcommands and 2 or 1))
    table.insert(missing, string.find(command, "&") and name .. " on the channel &" .. ARGV[2] or name)
  end
end
if #missing > 0 then return redis.error_reply("NOPERM the user has no right to " .. table.concat(missing, ", ")) end`;

/** Adds what Redis leaves out when it refuses a user the keys: which they are. */
export function withKeysNamed(error: Error, { keys, pattern }: Requirements): Error {
  if (!/^NOPERM.* keys?\b/.test(error.message)) return error;
  const rules = (pattern ? [pattern] : keys).map((key) => `~${key}`);
  return new Error(`${error.message}. Grant the user ${rules.join(" and ")}`);
}

/** The arguments of an EVAL that fails, and says why, unless the connection meets the requirements. */
export function checkCommand({ keys, commands, channel = "" }: Requirements): [string, number, ...string[]] {
  return [CHECK, keys.length, ...keys, `evalsha x 0, ${commands}`, channel];
}
