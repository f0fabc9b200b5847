import { defineTask } from "allokit";
import * as work from "./work.ts";

/** About a millisecond of `burn` on the machine in docs/performance.md. */
export const BURN_STEPS_PER_MS = 530_000;

/** `work.double` as a task. */
export const double = defineTask(import.meta.url, "double", work.double);
/** `work.total` as a task. */
export const total = defineTask(import.meta.url, "total", work.total);
/** `work.burn` as a task. */
export const burn = defineTask(import.meta.url, "burn", work.burn);
/** `work.echo` as a task. */
export const echo = defineTask(import.meta.url, "echo", work.echo);
/** `work.ends` as a task. */
export const ends = defineTask(import.meta.url, "ends", work.ends);
/** `work.rows` as a task. */
export const rows = defineTask(import.meta.url, "rows", work.rows);
