import { readdirSync } from "node:fs";

/** A contender that tinybench times. */
export interface Timed {
  /** Does the workload's `operations` once. */
  run(): unknown;
  close?(): unknown;
}

/** A contender that has measured itself. The first figure is the cost that ratios compare. */
export interface Measured {
  figures: Record<string, number>;
}

/** Builds a contender, in a process of its own. */
export type Setup = () => Timed | Measured | Promise<Timed | Measured>;

/** How many times as fast `ours` is as `peer`, with the target if there is one. */
export type Ratio = [ours: string, peer: string, target?: number];

/** The same work, done by several contenders. */
export interface Workload {
  title: string;
  /** How many operations one call of `run` does. Default: 1. */
  operations?: number;
  /** How long each contender runs before it is timed. Default: 200. */
  warmupMs?: number;
  /** Why it cannot run on this machine, if it cannot. */
  skip?: string;
  contenders: Record<string, Setup>;
  ratios?: Ratio[];
}

const SUITES = new URL("./suites/", import.meta.url);

/** The names of the suites: each file in `suites/` exports `workloads`. */
export function suiteNames(): string[] {
  return readdirSync(SUITES).flatMap((file) => (file.endsWith(".js") ? file.slice(0, -3) : []));
}

/** The workloads of one suite. */
export async function loadSuite(name: string): Promise<Workload[]> {
  return (await import(new URL(`${name}.js`, SUITES).href)).workloads;
}
