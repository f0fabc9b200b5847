const MIB = 1024 * 1024;

/** The worked sizing of docs/memory-limits.md. */
export const PLAN = {
  containerBytes: 768 * MIB,
  /** Node, the buffer for requests, and the garbage from sockets and pipes. */
  serverBytes: 192 * MIB,
  requestCapBytes: 16 * MIB,
  maxBodyBytes: 4 * MIB,
  processes: 2,
  maxResidentBytes: 256 * MIB,
  overshootBytes: 32 * MIB,
} as const;
