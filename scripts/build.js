// Brings a checkout up to date: installs what is missing, then compiles what has changed.
// With --library it compiles only dist/, which is all that an installed copy needs.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { npmCommand } from "./paths.js";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

function run(command, args, options) {
  // Standard output belongs to the program that the build precedes.
  const { status, error } = spawnSync(command, args, { stdio: ["ignore", 2, 2], ...options });
  if (error) throw error;
  if (status !== 0) process.exit(status ?? 1);
}

function install() {
  const { devDependencies } = JSON.parse(readFileSync("package.json", "utf8"));
  if (Object.keys(devDependencies).every((name) => existsSync(join("node_modules", name)))) return;
  run(...npmCommand(["ci", "--include=dev", "--ignore-scripts"]));
}

function fingerprint(paths) {
  const hash = createHash("sha256");
  const add = (path) => {
    if (statSync(path).isFile()) hash.update(path).update(readFileSync(path));
    else for (const name of readdirSync(path).sort()) add(join(path, name));
  };
  for (const path of paths) add(path);
  return hash.digest("hex");
}

function compile(config, output, inputs, finish) {
  const stamp = join("node_modules", ".cache", `allokit-${output}`);
  const current = fingerprint([config, "package.json", ...inputs]);
  if (existsSync(output) && existsSync(stamp) && readFileSync(stamp, "utf8") === current) return;
  for (const stale of [stamp, output]) rmSync(stale, { recursive: true, force: true });
  run(process.execPath, [join("node_modules", "typescript", "bin", "tsc"), "-p", config]);
  if (finish) run(process.execPath, [finish]);
  mkdirSync(join("node_modules", ".cache"), { recursive: true });
  writeFileSync(stamp, current);
}

const libraryOnly = process.argv.includes("--library");
if (!libraryOnly) install();
compile("tsconfig.json", "dist", ["src", "scripts"], "scripts/bundle.js");
if (!libraryOnly) compile("tsconfig.programs.json", "build", ["src", "examples", "bench"]);
