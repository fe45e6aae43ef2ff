// Uses the dashboard as an operator would, and then looks at it on a phone.

import assert from "node:assert/strict";

import { orders, until, withPage } from "./chromium.mjs";

await withPage([orders.url], async (page) => {
  const names = page.locator("#titles .name");
  const listed = (wanted) => until("the list is right", () => names.allTextContents(), wanted);
  const item = (name) => page.locator("#titles li", { hasText: name });
  const shares = (name) => item(name).locator(".strip i").evaluateAll((all) => all.map(({ style }) => [style.left, style.width]));
  page.on("dialog", (dialog) => dialog.accept());
  await page.goto(orders.url);

  await page.locator("#link-note", { hasText: "of 1 Gbit/s" }).waitFor();
  // Thirteen hits of 10 KiB, less the 8 KiB that were fetched to look for the film's bitrate.
  await page.locator("#saved-note", { hasText: "122 KiB of 1.25 MiB" }).waitFor();
  await page.locator("#link-chart .line").waitFor({ state: "attached" });
  await listed((all) => all.length === 10 && all[1] === "/<img src=x onerror=alert(1)>.mp4");
  assert.equal(await page.locator("#titles img").count(), 0);
  assert.deepEqual(await shares("/film.mkv"), [["25%", "25%"]]);

  await page.getByRole("button", { name: "Next" }).click();
  await listed((all) => all.length === 4 && all[3] === "/clip-0.mkv");
  await page.getByLabel("Search titles").fill("CLIP-1");
  await listed((all) => all.join() === "/clip-11.mkv,/clip-10.mkv,/clip-1.mkv");
  await item("/clip-11.mkv").getByRole("button", { name: "Purge" }).click();
  await listed((all) => all.length === 2);

  await page.getByLabel("Search titles").fill("");
  for (const [url, notice] of [["/absent.mkv", "404"], ["/new.mkv", "1 MiB of 1 MiB"]]) {
    await page.getByLabel("A path or URL to warm").fill(url);
    await page.keyboard.press("Enter");
    await page.getByRole("status").filter({ hasText: notice }).waitFor();
  }
  await listed((all) => all[0] === "/new.mkv");

  await page.setViewportSize({ width: 360, height: 740 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
});
