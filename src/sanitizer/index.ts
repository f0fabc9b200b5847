export { type SanitizerOptions, sanitizer } from "./plugin.ts";
export { type SanitizeOptions, sanitize } from "./sanitize.ts";
