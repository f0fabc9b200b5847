import assert from "node:assert/strict";
import { createRequire } from "node:module";
import * as testing from "allokit/testing";
import { beforeAll, test } from "vitest";

const { casesFor, setUp } = createRequire(import.meta.url)("../fixtures/hidden-uses.cjs");

beforeAll(setUp);

for (const [title, body] of casesFor(testing, assert)) test(title, body);
