// Starts Chromium for a script, and what the scripts share.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";

/** Finds packages by NODE_PATH. */
export const require = createRequire(import.meta.url);

/** What the Rust test that runs this script has to say. */
export const orders = JSON.parse(process.argv[2]);

/** How long anything may take before it counts as never. */
export const TIMEOUT = 60_000;

const FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --autoplay-policy=no-user-gesture-required";

/**
 * Starts a headless Chromium, which the caller closes.
 * @param {string[]} moreFlags
 */
export function launch(moreFlags = []) {
  const executablePath = process.env.PATH.split(":").map((folder) => `${folder}/chromium`).find(existsSync);
  assert(executablePath, "chromium is not on the PATH; tests/run installs it");
  return require("playwright-core").chromium.launch({
    executablePath,
    args: [...FLAGS.split(" "), ...moreFlags],
    chromiumSandbox: process.getuid() !== 0,
  });
}

/** Runs `story` with a page, and fails if a page threw or asked anything of a site but `sites`. */
export async function withPage(sites, story, options = {}) {
  const browser = await launch();
  try {
    const context = await browser.newContext(options);
    context.setDefaultTimeout(TIMEOUT);
    const [faults, origins] = [[], sites.map((site) => new URL(site).origin)];
    context.on("weberror", (fault) => faults.push(String(fault.error())));
    context.on("console", (line) => line.text().includes("Content Security Policy") && faults.push(line.text()));
    context.on("request", (request) => {
      if (/^http/.test(request.url()) && !origins.includes(new URL(request.url()).origin)) faults.push(request.url());
    });
    await story(await context.newPage(), context);
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
}

/** Polls until what `probe` gives is `wanted`, and returns that. */
export async function until(what, probe, wanted = Boolean) {
  for (const deadline = Date.now() + TIMEOUT; ; await new Promise((resolve) => setTimeout(resolve, 50))) {
    const found = await probe();
    if (wanted(found)) return found;
    assert(Date.now() < deadline, `gave up waiting until ${what}; last saw ${JSON.stringify(found)}`);
  }
}

/** The red, green and blue of what an element shows, scaled to a size. Each is the mean of `box` by `box` samples. */
export async function pixels(page, selector, [width, height, box = 1]) {
  const encoded = await page.locator(selector).evaluate(
    (shown, size) => {
      // Scaled here, since a browser skips pixels when it shrinks a picture.
      const [across, down] = [size.width * size.box, size.height * size.box];
      const context = Object.assign(document.createElement("canvas"), { width: across, height: down }).getContext("2d");
      context.drawImage(shown, 0, 0, across, down);
      const colours = new Float32Array(size.width * size.height * 3);
      context.getImageData(0, 0, across, down).data.forEach((value, at) => {
        const [x, y] = [(at >> 2) % across, (at >> 2) / across].map((side) => Math.floor(side / size.box));
        if (at % 4 < 3) colours[(y * size.width + x) * 3 + (at % 4)] += value / size.box ** 2;
      });
      return btoa(Array.from(colours, (value) => String.fromCharCode(value)).join(""));
    },
    { width, height, box },
  );
  return Buffer.from(encoded, "base64");
}

export function psnr(some, others) {
  const squares = some.reduce((sum, value, at) => sum + (value - others[at]) ** 2, 0);
  return 10 * Math.log10((255 * 255 * some.length) / squares);
}

/** Waits until `condition` holds of the page's video, and fails if that has an error. */
export function untilVideo(page, what, condition) {
  const probe = async () => {
    const state = await page.locator("video").evaluate((video) => ({
      error: video.error?.message ?? window.hlsError,
      time: video.currentTime,
      duration: video.duration,
      width: video.videoWidth,
      isReady: !video.seeking && video.readyState >= video.HAVE_CURRENT_DATA,
      hasSound: video.webkitAudioDecodedByteCount > 0,
    }));
    assert.equal(state.error, undefined, what);
    return state;
  };
  return until(what, probe, condition);
}

/** Pauses the page's video at `seconds`. */
export async function seek(page, seconds) {
  await page.locator("video").evaluate((video, currentTime) => Object.assign(video, { currentTime }).pause(), seconds);
  await untilVideo(page, `it is at ${seconds} s`, (video) => video.isReady);
}

/** Puts a new video on the page. */
export async function open(page, src) {
  await page.evaluate((src) => {
    window.hls?.destroy();
    document.querySelector("video")?.pause();
    document.body.replaceChildren(Object.assign(document.createElement("video"), src && { src }));
  }, src);
}
