// How a child, and all that it has started, is killed on each platform.
import { builtin } from "../../platform/node.ts";

/**
 * Whether a child leads a process group of its own. One signal then reaches all that it has started, and Ctrl-C
 * reaches the parent alone. On Windows the same option would only take the console away from the child.
 */
export function leadsGroup(platform: NodeJS.Platform = process.platform): boolean {
  return platform !== "win32";
}

function sendKill(target: number): void {
  try {
    process.kill(target, "SIGKILL");
  } catch {
    // It has ended already.
  }
}

/** Kills a running child and every process that it has started. */
export function killTree(pid: number, platform: NodeJS.Platform = process.platform): void {
  if (!leadsGroup(platform)) {
    // By its full path, because Windows would look in the current folder first.
    const taskkill = `${process.env.SystemRoot ?? "C:/Windows"}/System32/taskkill.exe`;
    builtin("child_process").spawnSync(taskkill, ["/pid", String(pid), "/T", "/F"], {
      stdio: "ignore",
      windowsHide: true,
      timeout: 5000,
    });
  }
  sendKill(leadsGroup(platform) ? -pid : pid);
}

/** Kills what a child has left running after its exit. On Windows, its id may belong to another process by now. */
export function killLeftovers(pid: number, platform: NodeJS.Platform = process.platform): void {
  if (leadsGroup(platform)) sendKill(-pid);
}
