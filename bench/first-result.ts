// A whole program: it imports one pool, runs one task on it and says so.
const filename = new URL("./work.js", import.meta.url).href;

const PROGRAMS: Record<string, () => Promise<unknown>> = {
  async workerPool() {
    const [{ workerPool }, { double }] = await Promise.all([import("allokit"), import("./first-task.ts")]);
    return workerPool({ threads: 2 }).run(double, 21);
  },
  async piscina() {
    const { Piscina } = await import("piscina");
    // Its quickest start: it would otherwise launch a second thread beside the one that is needed.
    return new Piscina({ filename, name: "double", minThreads: 1, maxThreads: 2 }).run(21);
  },
};

console.log(await PROGRAMS[process.argv[2] ?? ""]?.());
