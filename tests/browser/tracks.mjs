// Listens to a title's audio tracks and reads its subtitles, as a file and through hls.js.

import assert from "node:assert/strict";

import { open, orders, require, seek, until, untilVideo, withPage } from "./chromium.mjs";

/** Lets the page tell the loudest frequency of its video, which then plays in a loop. */
function listen() {
  const [video, context] = [document.querySelector("video"), new AudioContext()];
  const analyser = new AnalyserNode(context, { smoothingTimeConstant: 0 });
  context.createMediaElementSource(video).connect(analyser).connect(context.destination);
  window.pitch = () => {
    const levels = new Float32Array(analyser.frequencyBinCount);
    analyser.getFloatFrequencyData(levels);
    return (levels.indexOf(Math.max(...levels)) * context.sampleRate) / analyser.fftSize;
  };
  video.loop = true;
  video.play().catch(() => {});
}

function playThroughHls(url) {
  const hls = (window.hls = new window.Hls());
  hls.on("hlsError", (_, { details }) => /pars|codec|append|load/i.test(details) && (window.hlsError = details));
  hls.loadSource(url);
  hls.attachMedia(document.querySelector("video"));
}

function shownCues() {
  const tracks = [...document.querySelector("video").textTracks].filter((track) => track.mode === "showing");
  return tracks.flatMap((track) => [...(track.activeCues ?? [])]).map((cue) => cue.getCueAsHTML().textContent);
}

await withPage([orders.page], async (page) => {
  const hear = (what, pitch) => until(what, () => page.evaluate(() => window.pitch()), (own) => Math.abs(own - pitch) < 40);
  await page.goto(orders.page);
  await page.addScriptTag({ path: require.resolve("hls.js/dist/hls.min.js") });

  await open(page, orders.file);
  await page.evaluate(listen);
  await hear("the file plays its default audio", orders.pitches[0]);
  const { duration } = await untilVideo(page, "the file plays", (video) => video.time > 0.25 && video.width > 0);
  assert(Math.abs(duration - orders.seconds) < 0.25, `the file lasts ${duration} s`);

  await open(page);
  await page.evaluate(playThroughHls, orders.master);
  await page.evaluate(listen);
  await hear("hls.js plays the default audio", orders.pitches[0]);
  for (const [track, pitch] of [...orders.pitches.entries()].slice(1)) {
    await page.evaluate((track) => (window.hls.audioTrack = track), track);
    await hear(`hls.js plays audio track ${track}`, pitch);
  }
  await page.evaluate(() => (window.hls.subtitleTrack = 0));
  for (const [moment, texts] of orders.cues) {
    await seek(page, moment);
    await until(`it shows ${texts} at ${moment} s`, () => page.evaluate(shownCues), (shown) => `${shown}` === `${texts}`);
  }
});
