// package.json accepts any version of a peer, so that installing never fails for someone who does not
// use it. The entry that does use it checks the version here.
import { libraryFile } from "../platform/frames.ts";
import { builtin } from "../platform/node.ts";

/** Looks through the folders by hand, since a package need not export its manifest. */
function installedVersion(name: string): string | undefined {
  const { existsSync, readFileSync } = builtin("fs");
  const folders = builtin("module").createRequire(libraryFile()).resolve.paths(name) ?? [];
  const manifest = folders
    .map((folder) => builtin("path").join(folder, name, "package.json"))
    .find(existsSync);
  return manifest && JSON.parse(readFileSync(manifest, "utf8")).version;
}

/** Throws if the package `name` is installed, in a version before `oldest`, such as `"2.9"`. */
export function checkPeer(entry: string, name: string, oldest: string): void {
  const version = installedVersion(name);
  if (version === undefined) return;
  const found = version.split(".").map((part) => Number.parseInt(part, 10));
  const gaps = oldest.split(".").map((part, index) => (found[index] ?? 0) - Number(part));
  if ((gaps.find((gap) => gap !== 0) ?? 0) >= 0) return;
  throw new Error(
    `${entry} needs ${name} ${oldest} or later, and ${version} is installed. Run: npm install ${name}@latest`,
  );
}
