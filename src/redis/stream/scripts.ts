// An entry stays in its stream until every group has acknowledged it, so the stream's length is the
// number of unacknowledged messages. Redis may see any of these scripts twice.
import { UNLESS_FULL } from "../connection/client.ts";

/** The commands of a sender. */
export const SENDER_COMMANDS = "xlen #, xadd # * f v";

/** The commands of a consumer. */
export const CONSUMER_COMMANDS = `exists #, xinfo GROUPS #, xinfo CONSUMERS # g, xgroup CREATE # g 0,
  xgroup DELCONSUMER # g c, xpending # g, xack # g 0, xdel # 0, xclaim # g c 0 0, xrange # - +, xadd # * f v,
  xtrim # MINID 0, xread STREAMS # 0, xreadgroup GROUP g c STREAMS # >`;

/** `stream; capacity, version, message…`: appends the messages that fit, and returns the room there was. */
export const APPEND_MESSAGES = `${UNLESS_FULL}
local room = math.max(0, math.min(tonumber(ARGV[1]) - redis.call("XLEN", KEYS[1]), 2 ^ 31))
for index = 3, math.min(#ARGV, room + 2) do
  redis.call("XADD", KEYS[1], "*", "v", ARGV[2], "message", ARGV[index])
end
return room`;

// Each script of a consumer starts with this, and takes `stream, deadLetters; group, consumer, leaseMs, state`.
// `state` lists the ids that the consumer holds, has handled, and gives back.
const CONSUMER = `
local stream, group, consumer, leaseMs = KEYS[1], ARGV[1], ARGV[2], tonumber(ARGV[3])
local state = cjson.decode(ARGV[4])

local function named(list)
  local fields = {}
  for index = 1, #list, 2 do fields[list[index]] = list[index + 1] end
  return fields
end

local function isAfter(id, other)
  local time, count = string.match(id, "(%d+)-(%d+)")
  local otherTime, otherCount = string.match(other, "(%d+)-(%d+)")
  if time ~= otherTime then return tonumber(time) > tonumber(otherTime) end
  return tonumber(count) > tonumber(otherCount)
end

-- The last id that each group was given.
local cursors = {}
if redis.call("EXISTS", stream) == 1 then
  for _, list in ipairs(redis.call("XINFO", "GROUPS", stream)) do
    local info = named(list)
    cursors[info["name"]] = info["last-delivered-id"]
  end
end
-- Checked each time, since Redis may have restarted without its data.
if not cursors[group] then
  redis.call("XGROUP", "CREATE", stream, group, "0", "MKSTREAM")
  cursors[group] = "0-0"
end

local function ownerOf(id, name)
  local pending = redis.call("XPENDING", stream, name, id, id, 1)[1]
  return pending and pending[2]
end

local function isNeeded(id)
  for name, cursor in pairs(cursors) do
    if isAfter(id, cursor) or ownerOf(id, name) then return true end
  end
  return false
end

local function acknowledge(id)
  redis.call("XACK", stream, group, id)
  if not isNeeded(id) then redis.call("XDEL", stream, id) end
end

for _, id in ipairs(state.handled) do acknowledge(id) end

-- Dated 1970 and owned by nobody, it is the next thing that any consumer claims.
local function giveBack(id)
  redis.call("XCLAIM", stream, group, "allokit:returned", 0, id, "TIME", 1, "JUSTID")
end

for _, id in ipairs(state.returned) do
  if ownerOf(id, group) == consumer then giveBack(id) end
end
`;

/** Reports the state, and nothing else. */
export const REPORT = CONSUMER;

/** Returns `[id, fields]` of the next entry, or `[id]` for the id after which one will come. */
export const TAKE = `${CONSUMER}
local held = {}
for _, id in ipairs(state.held) do held[id] = true end

-- The oldest entry that was delivered and that nobody is working on: its consumer is dead or gave it
-- back, or it is this consumer's own, from a lost reply or an earlier life.
local function orphan()
  local found
  local function consider(list)
    for _, pending in ipairs(list) do
      local id = pending[1]
      if not held[id] and (not found or isAfter(found, id)) then found = id end
    end
  end
  consider(redis.call("XPENDING", stream, group, "-", "+", #state.held + 1, consumer))
  consider(redis.call("XPENDING", stream, group, "IDLE", ARGV[3], "-", "+", #state.held + 1))
  return found
end

for id in orphan do
  local entry = redis.call("XCLAIM", stream, group, consumer, 0, id)[1]
  if entry then return entry end
  -- Someone deleted it from the stream.
  redis.call("XACK", stream, group, id)
end

local reply = redis.call("XREADGROUP", "GROUP", group, consumer, "COUNT", 1, "STREAMS", stream, ">")
return reply and reply[1][2][1] or { cursors[group] }`;

/** Also takes `id, reason`: moves an entry to the stream of undecodable ones. */
export const DEAD_LETTER = `${CONSUMER}
local id = ARGV[5]
local entry = redis.call("XRANGE", stream, id, id)[1]
if entry and ownerOf(id, group) == consumer then
  -- Lua cannot pass more than a few thousand arguments.
  local fields = #entry[2] < 4000 and entry[2] or { "msgpack", cmsgpack.pack(entry[2]) }
  redis.call("XADD", KEYS[2], "*", "entry", id, "group", group, "reason", ARGV[6], unpack(fields))
  acknowledge(id)
end`;

/** Renews the lease on what the consumer holds, and clears away what others left behind. */
export const RENEW = `${CONSUMER}
for _, id in ipairs(state.held) do
  if ownerOf(id, group) == consumer then redis.call("XCLAIM", stream, group, consumer, 0, id, "JUSTID") end
end

-- A live consumer that is deleted here comes back with its next entry.
for _, list in ipairs(redis.call("XINFO", "CONSUMERS", stream, group)) do
  local info = named(list)
  if info["pending"] == 0 and info["idle"] > leaseMs then
    redis.call("XGROUP", "DELCONSUMER", stream, group, info["name"])
  end
end

-- Entries that only a destroyed group still needed: those before every cursor and every pending entry.
local oldest
for name, cursor in pairs(cursors) do
  local first = redis.call("XPENDING", stream, name)[2] or cursor
  if not oldest or isAfter(oldest, first) then oldest = first end
end
redis.call("XTRIM", stream, "MINID", oldest)
if not isNeeded(oldest) then redis.call("XDEL", stream, oldest) end`;

/** Gives back all that the consumer has not handled, and takes it out of its group. */
export const LEAVE = `${CONSUMER}
for _, pending in ipairs(redis.call("XPENDING", stream, group, "-", "+", 2147483647, consumer)) do
  giveBack(pending[1])
end
redis.call("XGROUP", "DELCONSUMER", stream, group, consumer)`;
