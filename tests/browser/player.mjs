// Moves the player page's slider on an FGS title, and judges the canvas by the source.

import assert from "node:assert/strict";

import { open, orders, pixels, psnr, seek, until, untilVideo, withPage } from "./chromium.mjs";

const [SIZE, MOMENT] = [[320, 180], 3.3];

/** By BT.709. The browser spreads the chroma of JPEG and of video in different ways, which blurs only colours. */
const luma = (rgb) => Array.from({ length: rgb.length / 3 }, (_, at) => 0.2126 * rgb[3 * at] + 0.7152 * rgb[3 * at + 1] + 0.0722 * rgb[3 * at + 2]);

async function story(page, context) {
  const other = await context.newPage();
  await other.goto(orders.page);
  await open(other, orders.source);
  await seek(other, MOMENT);
  const original = luma(await pixels(other, "video", SIZE));
  await other.close();

  const quality = async () => psnr(luma(await pixels(page, "#picture", SIZE)), original);
  const tally = () => page.locator("#tally dd").allTextContents();
  const slide = async (stop, layers) => {
    await page.locator("#rate").fill(String(stop));
    await page.locator("#layers", { hasText: layers }).waitFor();
  };
  await page.goto(`${orders.admin}/player`);
  await page.getByText("One stored copy, every quality").waitFor();
  await page.getByRole("textbox").fill("/absent.strata");
  await page.keyboard.press("Enter");
  await page.getByRole("alert").getByText("404").waitFor();
  await page.getByRole("textbox").fill(orders.title);
  await page.keyboard.press("Enter");
  await untilVideo(page, "it plays by itself", (video) => video.time > 0.25);
  await until("all has crossed the link", tally, ([cache, link, origin]) => cache === "0 B" && link !== "0 B" && origin === "0 B");

  await page.locator("#link", { hasText: "Each band is a layer" }).waitFor();
  await slide(0, "base layer");
  await page.locator("#split").fill("0");
  await seek(page, MOMENT);
  const bare = async () => psnr(await pixels(page, "#picture", SIZE), await pixels(page, "video", SIZE));
  await until("the picture is the base layer's", bare, (decibels) => decibels > 60);
  const base = await quality();

  await slide(45, /of 16 slices/);
  const middle = await until(`it is sharper than ${base} dB`, quality, (decibels) => decibels > base + 1.5);
  await until("all was cached", tally, ([cache, link, origin]) => cache !== "0 B" && link === "0 B" && origin === "0 B");

  await slide(100, "16 of 16 slices");
  await until(`it is sharper than ${middle} dB`, quality, (decibels) => decibels > Math.max(middle + 1.5, 42));
  await until("the rest has crossed the link", tally, ([cache, link]) => cache !== "0 B" && link !== "0 B");

  await page.locator("#split").fill("100");
  await until("the base is back", quality, (decibels) => decibels === base);
  await page.getByRole("button", { name: "Purge this title" }).click();
  await until("nothing was cached", tally, ([cache]) => cache === "0 B");
  assert(await page.getByRole("alert").isHidden());
}

await withPage([orders.admin, orders.page], story, { httpCredentials: { username: "", password: orders.token } });
