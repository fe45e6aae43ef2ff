// Goes through the demo's titles on the player page.

import assert from "node:assert/strict";

import { orders, pixels, psnr, seek, until, untilVideo, withPage } from "./chromium.mjs";

const SIZE = [640, 360];

await withPage([orders.url], async (page) => {
  await page.goto(orders.url);
  await page.locator("#layers", { hasText: "slices" }).waitFor();
  await untilVideo(page, "MC-FGS plays", (video) => video.time > 0.25);
  await seek(page, 2.5);
  const difference = async () => psnr(await pixels(page, "#picture", SIZE), await pixels(page, "video", SIZE));
  await until("the picture is more than its base", difference, (decibels) => decibels > 25 && decibels < 50);
  assert(await page.getByRole("alert").isHidden());
  await page.getByRole("link", { name: /^fgs/ }).click();
  await page.locator("#about", { hasText: "JPEG" }).waitFor();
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
