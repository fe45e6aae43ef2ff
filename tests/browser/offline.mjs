// Plays and seeks ladders through hls.js with its default settings, and expects no failed request and no stall.

import assert from "node:assert/strict";

import { open, orders, require, untilVideo, withPage } from "./chromium.mjs";

function play(url) {
  const [hls, video] = [(window.hls = new window.Hls()), document.querySelector("video")];
  window.stalls = 0;
  video.addEventListener("waiting", () => (window.stalls += video.played.length > 0 && !video.seeking));
  hls.on("hlsError", (_, { type, fatal, details }) => (fatal || type === "networkError") && (window.hlsError = details));
  hls.on("hlsManifestParsed", () => video.play());
  hls.loadSource(url);
  hls.attachMedia(video);
}

await withPage([orders.page], async (page) => {
  await page.goto(orders.page);
  await page.addScriptTag({ path: require.resolve("hls.js/dist/hls.min.js") });
  for (const url of orders.streams) {
    await open(page);
    await page.evaluate(play, url);
    await untilVideo(page, `${url} plays`, (video) => video.time > 1.5);
    await page.locator("video").evaluate((video) => (video.currentTime = 4.5));
    await untilVideo(page, `${url} plays on after a seek`, (video) => video.time > 5.5);
    assert.equal(await page.evaluate(() => window.stalls), 0, url);
  }
});
