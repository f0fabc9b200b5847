export * from "allokit";
export { debugAllocator } from "allokit/testing";
