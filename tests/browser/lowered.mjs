// Asks the player page for more than the link carries.

import assert from "node:assert/strict";

import { orders, withPage } from "./chromium.mjs";

await withPage([orders.admin], async (page) => {
  await page.goto(`${orders.admin}/player?title=${orders.title}`);
  await page.locator("#layers", { hasText: "slices" }).waitFor();

  await page.locator("#rate").fill("100");

  const highest = await page.locator("#highest").textContent();
  await page.getByRole("status").getByText(`The link has no room for ${highest}`).waitFor();
  assert.notEqual(await page.locator("#served").textContent(), highest);
  assert(await page.getByRole("alert").isHidden());
});
