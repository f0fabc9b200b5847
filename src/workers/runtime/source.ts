declare const ALLOKIT_RUNTIME: string;

/**
 * The build's bundle of `main.ts`, as a script whose value is that module's exports. It is text, so
 * that a thread needs no file to start from, and allokit works from inside an application's bundle.
 */
export const RUNTIME: string = ALLOKIT_RUNTIME;
