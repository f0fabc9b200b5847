import { dirname, sep } from "node:path";
import { libraryFile } from "../platform/stack/user-frames.ts";

/** The folder of this copy of allokit's code, with a separator at its end. */
export function libraryFolder(): string {
  return dirname(libraryFile()) + sep;
}

/** Returns the test for whether a path is allokit's: in this copy, which may be linked, or in an installed one. */
export function libraryFileTest(): (path: string) => boolean {
  const folder = libraryFolder().replaceAll("\\", "/");
  return (given) => {
    const path = given.replaceAll("\\", "/");
    return path.startsWith(folder) || /\/node_modules\/allokit\/|\/allokit-core(-\w+)?\.c?js$/.test(path);
  };
}

/** Matches the files of installed packages. */
export const IN_NODE_MODULES = /[\\/]node_modules[\\/]/;
