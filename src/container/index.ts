/// <reference lib="esnext.disposable" preserve="true" />
export { container } from "./builder.ts";
export type { Container, ContainerBuilder, Scope } from "./types.ts";
