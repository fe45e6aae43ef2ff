// Reads the dashboard of a site whose origin has just gone down.

import assert from "node:assert/strict";

import { orders, until, withPage } from "./chromium.mjs";

await withPage([orders.url], async (page) => {
  const shows = (selector, pattern) => until(`${selector} shows ${pattern}`, () => page.locator(selector).innerText(), (text) => pattern.test(text));
  await page.goto(orders.url);

  await shows("#troubles", /is down/);
  await shows("#origins", /Down for \d+ s, since .*Connection refused/s);
  await shows("#today", /^1\.\d+ MB of 50 MB$/);
  await shows("#watching tbody", /^127\.0\.0\.1\s+VLC\/3\s+\/a\/master\.m3u8.*9 Mbit\/s.*\d+ s\s*$/s);
  assert.equal(await page.locator("#watching tbody tr", { hasText: "app.js" }).count(), 0);
  await shows("#failures tbody", /\/new\.mp4\s+Failed: the origin is down.*\/b\/master\.m3u8\s+Refused: the link is full/s);
  await shows("#link-chart", /^10 Mbit\/s\s+5 Mbit\/s\s+0\s+1 min ago\s+now$/);

  const title = (name) => page.locator("#titles li", { hasText: name });
  await title("/a/master.m3u8").getByText("9 Mbit/s").waitFor();
  assert.doesNotMatch(await title("/app.js").innerText(), /playing/);
  await title("/pinned.mkv").getByRole("button", { name: "Unpin" }).click();
  await title("/pinned.mkv").getByRole("button", { name: "Pin", exact: true }).waitFor();

  await page.setViewportSize({ width: 360, height: 740 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  await shows("#queue tbody", /\/later\.mkv\s+waiting for the origin/);
  await page.getByRole("button", { name: "Cancel" }).click();
  await page.locator("#queue-card").waitFor({ state: "hidden" });
});
