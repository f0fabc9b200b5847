// A pool's side of a BullMQ queue. BullMQ's own calls cannot make an add depend on a ticket, or tell a
// locked job from one whose server died, and take a script for each job. Every script here has one key,
// the prefix of all the others, and Redis may see any of them twice.
import { UNLESS_FULL } from "../connection/client.ts";

/** The commands of these scripts, and of the pool's other calls. */
export const POOL_COMMANDS = `exists #, del #, pexpire # 1, incrby # 1, hget # f, hmget # f, hgetall #,
  hset # f v, hdel # f, lpush # v, lrem # 1 v, zadd # 0 v, zrem # v, xtrim # MAXLEN 0, xrevrange # + -,
  xread STREAMS # 0, publish & v`;

/** How long what a dead pool leaves is kept. */
export const UNCLAIMED_SECONDS = 3600;

/** `pool, timestamp, serial`: gives the pool a ticket. It clears old ones, since a pool that still lives takes another. */
export const TAKE_TICKET = `
local meta, now = KEYS[1] .. "meta", ARGV[2]
local fields = redis.call("HGETALL", meta)
for index = 1, #fields, 2 do
  local issued = string.find(fields[index], "^allokit%.pool%.") and string.match(fields[index + 1], "^%d+")
  if issued and now - issued > ${UNCLAIMED_SECONDS * 1000} then redis.call("HDEL", meta, fields[index]) end
end
local ticket = now .. " " .. ARGV[3]
redis.call("HSET", meta, "allokit.pool." .. ARGV[1], ticket)
return ticket`;

/** `pool`: from now on, no add of this pool counts. */
export const DROP_TICKET = `redis.call("HDEL", KEYS[1] .. "meta", "allokit.pool." .. ARGV[1])`;

/** `pool, ticket, timestamp, options, (id, name, data)…`: adds those that are new. Returns 0 for a void ticket. */
export const ADD = `${UNLESS_FULL}
local prefix = KEYS[1]
if redis.call("HGET", prefix .. "meta", "allokit.pool." .. ARGV[1]) ~= ARGV[2] then return 0 end
-- BullMQ 5 keeps a paused queue's jobs in "paused", which replaces "wait" when the queue resumes.
-- BullMQ 6 leaves them in "wait", and also empties "paused" when it resumes.
-- If neither list has a job, the version that a dashboard has noted decides. Without one, "paused" loses nothing.
local isPaused, version = unpack(redis.call("HMGET", prefix .. "meta", "paused", "version"))
local major = tonumber(string.match(version or "", "^bullmq:(%d+)") or 0)
local usesWait = not isPaused
  or redis.call("EXISTS", prefix .. "paused") == 0 and (major >= 6 or redis.call("EXISTS", prefix .. "wait") == 1)
local list = prefix .. (usesWait and "wait" or "paused")
for at = 5, #ARGV, 3 do
  local key = prefix .. ARGV[at]
  if redis.call("EXISTS", key) == 0 then
    redis.call("HSET", key, "name", ARGV[at + 1], "data", ARGV[at + 2], "opts", ARGV[4],
      "timestamp", ARGV[3], "delay", 0, "priority", 0)
    redis.call("LPUSH", list, ARGV[at])
  end
end
redis.call("INCRBY", prefix .. "id", (#ARGV - 4) / 3)
if not isPaused then redis.call("ZADD", prefix .. "marker", 0, "0") end
return 1`;

/** `attempts, id…`: BullMQ takes the lock and counts the start ("ats") in one step, and cannot finish without it. */
export const INSPECT = `
local statuses = {}
for index = 2, #ARGV do
  local id = ARGV[index]
  local key = KEYS[1] .. id
  local name, finished, result, reason, starts =
    unpack(redis.call("HMGET", key, "name", "finishedOn", "returnvalue", "failedReason", "ats"))
  if not name then
    table.insert(statuses, { id, "missing", "" })
  elseif finished then
    table.insert(statuses, { id, result and "completed" or "failed", result or reason or "" })
  elseif tonumber(starts or 0) >= tonumber(ARGV[1]) and redis.call("EXISTS", key .. ":lock") == 0 then
    table.insert(statuses, { id, "abandoned", "" })
  end
end
return statuses`;

/** `channel, id…`: removes jobs, or asks the server that holds one to abort it. Returns how many are held. */
export const REMOVE = `
local prefix, held = KEYS[1], 0
for index = 2, #ARGV do
  local id = ARGV[index]
  if redis.call("ZREM", prefix .. "completed", id) == 1 then
    redis.call("DEL", prefix .. id)
  elseif redis.call("EXISTS", prefix .. id .. ":lock") == 1 then
    redis.call("PUBLISH", ARGV[1], id)
    held = held + 1
  elseif redis.call("DEL", prefix .. id) == 1 and redis.call("ZREM", prefix .. "failed", id) == 0 then
    for _, list in ipairs({ "active", "wait", "paused" }) do
      if redis.call("LREM", prefix .. list, -1, id) == 1 then break end
    end
  end
end

-- Events hold copies of results. One is of use only until its pool has the result, or has polled for it.
local events = prefix .. "events"
local last = redis.call("EXISTS", prefix .. "completed") == 1 and redis.call("XREVRANGE", events, "+", "-", "COUNT", 1)[1]
if last then
  redis.call("XTRIM", events, "MINID", string.format("%.0f", string.match(last[1], "^%d+") - 1000))
else
  redis.call("XTRIM", events, "MAXLEN", 0)
end
redis.call("PEXPIRE", events, ${UNCLAIMED_SECONDS * 1000})
return held`;
