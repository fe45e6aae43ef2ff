// Plays and seeks streams, as files or through hls.js, and compares a picture with the source's.

import assert from "node:assert/strict";

import { open, orders, pixels, psnr, require, seek, until, untilVideo, withPage } from "./chromium.mjs";

const THUMBNAIL = [20, 12, 12];

/** Fragments start later than the source by their run-in, and a low layer holds a frame for longer. */
const MOMENT = 4.42;
const NEARBY = [-5, -4, -3, -2, -1, 0].map((frames) => MOMENT + frames / 25);
const ELSEWHERE = 0.5;

function playThroughHls({ url, rung }) {
  const hls = (window.hls = new window.Hls({ startLevel: rung }));
  hls.on("hlsManifestParsed", () => (hls.currentLevel = rung));
  hls.on("hlsError", (_, { fatal, details }) => fatal && (window.hlsError = details));
  hls.loadSource(url);
  hls.attachMedia(document.querySelector("video"));
}

await withPage([orders.page], async (page) => {
  const play = () => page.locator("video").evaluate((video) => void video.play().catch(() => {}));
  await page.goto(orders.page);
  await page.addScriptTag({ path: require.resolve("hls.js/dist/hls.min.js") });
  await open(page, orders.source);
  const { duration } = await untilVideo(page, "the source opens", (video) => video.isReady);
  const originals = [];
  for (const moment of [ELSEWHERE, ...NEARBY]) {
    await seek(page, moment);
    originals.push(await pixels(page, "video", THUMBNAIL));
  }

  for (const stream of orders.streams) {
    const name = JSON.stringify(stream);
    await open(page, stream.rung === undefined ? stream.url : undefined);
    if (stream.rung !== undefined) await page.evaluate(playThroughHls, stream);
    await play();
    await untilVideo(page, `${name} plays`, (video) => video.time > 0.25);
    if (stream.then) await page.evaluate((rung) => (window.hls.currentLevel = rung), stream.then);

    await seek(page, MOMENT);

    const video = await untilVideo(page, `${name} has its size`, (video) => video.width === stream.width);
    assert(Math.abs(video.duration - duration) < 0.25, `${name} lasts ${video.duration} s`);
    assert.equal(video.hasSound, stream.sound, name);
    const likeness = async () => {
      const own = await pixels(page, "video", THUMBNAIL);
      return originals.map((original) => psnr(own, original));
    };
    const isAlike = ([elsewhere, ...nearby]) => Math.max(...nearby) > Math.max(28, elsewhere + 3);
    await until(`${name} looks like the source at that moment`, likeness, isAlike);
    await play();
    await untilVideo(page, `${name} plays on`, (video) => video.time > MOMENT + 0.2);
  }
});
