import { defineTask } from "allokit";

export const double = defineTask(__filename, "double", (n: number) => n * 2);
