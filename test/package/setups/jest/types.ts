// Only type-checked: with the global `expect` of @types/jest, and with the imported one.
import { expect as importedExpect, test as importedTest } from "@jest/globals";
import { withResources } from "allokit/jest";

test(
  "global",
  withResources(async ({ allocator }) => {
    expect(allocator).toHaveNoLeaks();
    await expect(() => {}).toStayWithin({ peakBytes: "1 KiB" });
    await expect(() => {}).toRetainNothing({ calls: 10 });
    // @ts-expect-error: there is no such line in a budget
    await expect(() => {}).toStayWithin({ peak: 1 });
  }),
);

importedTest.each([[1]])(
  "imported",
  withResources(async ({ allocator }, length: number) => {
    const block: Uint8Array = allocator.alloc(Uint8Array, length);
    importedExpect(block).not.toHaveNoLeaks();
    // @ts-expect-error: there is no such option
    await importedExpect(() => {}).toSurviveAllFailures({ recover: true });
    await importedExpect(() => {}).toSurviveAllOrders({ threads: 2 });
  }),
);
