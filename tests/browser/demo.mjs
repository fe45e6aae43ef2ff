// Goes through the demo's titles on the player page.

import assert from "node:assert/strict";

import { orders, untilVideo, withPage } from "./chromium.mjs";

await withPage([orders.url], async (page) => {
  await page.goto(orders.url);
  await page.locator("#layers", { hasText: "slices" }).waitFor();
  await untilVideo(page, "FGS plays", (video) => video.time > 0.25);

  for (const [title, lowest, highest] of [["spatial", "160×90", "640×360"], ["temporal", "11 fps", "24 fps"]]) {
    await page.getByRole("link", { name: title }).click();
    await page.locator("#layers", { hasText: lowest }).waitFor();
    await page.locator("#rate").press("End");
    await page.locator("#layers", { hasText: highest }).waitFor();
    await untilVideo(page, `${title} plays`, (video) => video.width === 640 && video.time > 0.25);
    assert(await page.getByRole("alert").isHidden());
  }
});
