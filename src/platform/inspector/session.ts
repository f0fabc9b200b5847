import type { Session } from "node:inspector";
import { builtin } from "../node.ts";

/** Sends an inspector command and returns its result, or `undefined` if it failed. */
export type Post = <T = object>(method: string, parameters?: object) => T | undefined;

/** Calls `use` with a short inspector session on this thread. Such a session answers synchronously. */
export function withSession<T>(use: (post: Post) => T): T {
  const session: Session = new (builtin("inspector").Session)();
  session.connect();
  try {
    return use(<R>(method: string, parameters?: object) => {
      let answer: R | undefined;
      session.post(method, parameters, (error, result) => {
        if (!error) answer = result as R;
      });
      return answer;
    });
  } finally {
    session.disconnect();
  }
}
