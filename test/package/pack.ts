// The slow project's global set-up: packs the package once, for all the tests that install it.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export default function pack(project) {
  const folder = mkdtempSync(join(tmpdir(), "allokit-pack-"));
  const args = ["pack", "--silent", "--ignore-scripts", "--pack-destination", folder];
  project.provide(
    "tarball",
    join(folder, execFileSync("npm", args, { cwd: project.config.root, encoding: "utf8" }).trim()),
  );
  return () => rmSync(folder, { recursive: true, force: true });
}
