import { defineTask } from "allokit";

/** The task of first-result.ts. Like piscina's, it is in a module that imports nothing else. */
export const double = defineTask(import.meta.url, "double", (number: number) => number * 2);
