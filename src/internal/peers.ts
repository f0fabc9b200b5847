// package.json accepts any version of a peer, so that installing never fails for someone who does not
// use it. The entry that does use it checks the version here.

import { builtin } from "../platform/node.ts";
import { libraryFile } from "../platform/stack/user-frames.ts";

/** Looks through the folders by hand, since a package need not export its manifest. */
function installedVersion(name: string): string | undefined {
  const { existsSync, readFileSync } = builtin("fs");
  const folders = builtin("module").createRequire(libraryFile()).resolve.paths(name) ?? [];
  const manifest = folders
    .map((folder) => builtin("path").join(folder, name, "package.json"))
    .find(existsSync);
  return manifest && JSON.parse(readFileSync(manifest, "utf8")).version;
}

/** Orders versions by their major and minor numbers. */
function rank(version: string): number {
  const [major = 0, minor = 0] = version.split(".", 2).map(Number);
  return major * 1e6 + minor;
}

/** Throws if `name` is installed in a version before `oldest`, such as `"2.9"`, or after `newestMajor`. */
export function checkPeer(entry: string, name: string, oldest: string, newestMajor?: number): void {
  const version = installedVersion(name);
  if (version === undefined) return;
  const isTooOld = rank(version) < rank(oldest);
  const isTooNew = Number.parseInt(version, 10) > (newestMajor ?? Infinity);
  if (!isTooOld && !isTooNew) return;
  const range = newestMajor === undefined ? `${oldest} or later` : `${oldest} to ${newestMajor}`;
  throw new Error(
    `${entry} needs ${name} ${range}, and ${version} is installed. Run: npm install ${name}@${newestMajor ?? "latest"}`,
  );
}
