// As much of Jest as jest.ts needs in order to compile, so that building does not download all of it.
declare module "@jest/globals" {
  export const expect: { extend(matchers: object): void };
}

declare module "expect" {}
