import type { Session } from "node:inspector";
import { builtin } from "../node.ts";

/** Sends an inspector command and returns its result, or `undefined` if it failed. */
export type Post = <T = object>(method: string, parameters?: object) => T | undefined;

/** An inspector session on this thread. Such a session answers synchronously. */
export interface LocalSession {
  readonly post: Post;
  disconnect(): void;
}

/** Connects a session. Where there is no inspector, the error names `feature`. */
export function openSession(feature?: string): LocalSession {
  const session: Session = new (builtin("inspector", feature).Session)();
  session.connect();
  return {
    post<T>(method: string, parameters?: object) {
      let answer: T | undefined;
      session.post(method, parameters, (error, result) => {
        if (!error) answer = result as T;
      });
      return answer;
    },
    disconnect: () => session.disconnect(),
  };
}

/** Calls `use` with a session that ends when it returns. */
export function withSession<T>(use: (post: Post) => T): T {
  const { post, disconnect } = openSession();
  try {
    return use(post);
  } finally {
    disconnect();
  }
}
