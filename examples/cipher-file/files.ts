import { randomUUID } from "node:crypto";
import { access, constants, type FileHandle, open, realpath, rename, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { getSystemErrorMap } from "node:util";

function failure(verb: string, path: string, cause: unknown): Error {
  const { errno = 0, message } = cause as NodeJS.ErrnoException;
  return new Error(`cannot ${verb} ${path}: ${getSystemErrorMap().get(errno)?.[1] ?? message}`, { cause });
}

/** Opens a regular file for reading. */
export async function openInput(path: string): Promise<FileHandle> {
  try {
    // Before opening it, which for a pipe would wait for a writer.
    if (!(await stat(path)).isFile()) throw new Error("it is not a regular file");
    return await open(path);
  } catch (cause) {
    throw failure("read", path, cause);
  }
}

async function openBeside(
  path: string,
): Promise<{ target: string; draft: string; file: FileHandle; mode?: number }> {
  try {
    const target = await realpath(path).catch(() => path);
    const existing = await stat(target).catch(() => undefined);
    if (existing && !existing.isFile()) throw new Error("it is not a regular file");
    if (existing) await access(target, constants.W_OK);
    const draft = join(dirname(target), `.cipher-${randomUUID()}.tmp`);
    return { target, draft, file: await open(draft, "wx", existing?.mode), mode: existing?.mode };
  } catch (cause) {
    throw failure("write", path, cause);
  }
}

/** Lets `write` fill a new file, which replaces `path` only if all went well and nothing was aborted. */
export async function replaceFile<T>(
  path: string,
  signal: AbortSignal,
  write: (file: FileHandle) => Promise<T>,
): Promise<T> {
  const { target, draft, file, mode } = await openBeside(path);
  try {
    const result = await write(file);
    if (mode !== undefined) await file.chmod(mode);
    // The old file may be the only copy, so the new one must be on disk before it goes.
    await file.datasync();
    await file.close();
    signal.throwIfAborted();
    await rename(draft, target);
    return result;
  } catch (error) {
    await file.close();
    await rm(draft, { force: true });
    throw error;
  }
}
