/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />
export {};
