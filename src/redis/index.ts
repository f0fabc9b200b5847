/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />
export { type RedisPool, type RedisPoolOptions, redisPool } from "./pool/pool.ts";
export { type ServeTasksOptions, serveTasks, type TaskServer } from "./pool/server.ts";
export { type RedisChannel, type RedisChannelOptions, redisChannel } from "./stream/channel.ts";
export { type RedisReceiver, type RedisReceiverOptions, redisReceiver } from "./stream/receiver.ts";
