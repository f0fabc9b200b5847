/// <reference lib="esnext.disposable" preserve="true" />
export { ArrayList } from "./array-list.ts";
