// The ways to use files, processes and the network that `async_hooks` does not show: calls that are
// synchronous, or that use a connection which is already open.

import type { Socket } from "node:net";
import type { ResourceKind } from "../../common/errors.ts";
import { type Announcement, USE_CHANNEL } from "../../internal/announce.ts";
import { builtin } from "../../platform/node.ts";
import { nativeBinding } from "../../platform/node-private.ts";
import type { Patches } from "./patches.ts";
import type { Watcher } from "./watcher.ts";

/** The names of a module's functions, without its classes and its private helpers. */
function functionsOf(module: object | undefined): string[] {
  return Object.keys(module ?? {}).filter((key) => /^[a-z]/.test(key));
}

/** Reports files, processes, the network and the library's own announcements to `watcher`. */
export function watchIo(patches: Patches, watcher: Watcher): void {
  const watch = (kind: ResourceKind, owner: object | undefined, keys = functionsOf(owner)): void => {
    for (const key of keys) {
      patches.intercept(owner, key, ({ entry, proceed }) => {
        watcher.locate(kind, key, entry)?.(0);
        return watcher.muted(proceed);
      });
    }
  };
  const fs = builtin("fs");
  for (const owner of [fs, fs.promises, nativeBinding("fs")]) watch("file", owner);
  watch("file", fs.Dir.prototype, ["read", "readSync"]);
  for (const owner of [builtin("child_process"), nativeBinding("spawn_sync")]) watch("process", owner);
  watch("thread", builtin("worker_threads").Worker.prototype, ["postMessage"]);
  watch("thread", builtin("worker_threads"), ["postMessageToThread"]);
  watch("network", globalThis, ["fetch"]);
  watch("network", builtin("dgram").Socket.prototype, ["send"]);
  for (const key of ["write", "end"])
    patches.intercept(builtin("net").Socket.prototype, key, ({ self, args: [data], entry, proceed }) => {
      const { remoteAddress, connecting } = self as Socket;
      const hasData = typeof data === "string" || ArrayBuffer.isView(data);
      // The pipes to a terminal and to a child process are sockets too, but have no address.
      if (hasData && (remoteAddress !== undefined || connecting))
        watcher.locate("network", `a socket's ${key}`, entry)?.(0);
      return proceed();
    });

  const subscribe = (name: string, listener: (message: unknown) => void): void => {
    const channel = builtin("diagnostics_channel").channel(name);
    channel.subscribe(listener);
    patches.onRestore(() => channel.unsubscribe(listener));
  };
  subscribe("undici:request:create", function onRequest() {
    watcher.locate("network", "fetch", onRequest)?.(0);
  });
  subscribe(USE_CHANNEL, function onAnnouncement(message) {
    const { kind, by } = message as Announcement;
    watcher.recordOwn(kind, by, onAnnouncement, 0);
  });
}
