// What the scripts need to know of paths and programs. Each takes its platform, so tests can pass Windows.
import path from "node:path";

/** Whether an import names a package or one of Node's modules, and not a file. */
export function isExternal(id, { isAbsolute } = path) {
  return !id.startsWith(".") && !id.startsWith("\0") && !isAbsolute(id);
}

/** The path of `file` from `root`, with forward slashes. */
export function projectPath(root, file, { relative, sep } = path) {
  return relative(root, file).replaceAll(sep, "/");
}

/** The arguments of `spawn` that run npm. On Windows npm is a batch file, which only a shell can start. */
export function npmCommand(args, platform = process.platform) {
  return platform === "win32" ? [`npm ${args.join(" ")}`, [], { shell: true }] : ["npm", args, {}];
}
