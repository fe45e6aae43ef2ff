// @ts-check
// Viewers in Chromium, each in a browser context of its own.

import { once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";

import { launch } from "../../../tests/browser/chromium.mjs";

/** @import { AddressInfo } from "node:net" */
/** @import { Browser, CDPSession } from "playwright-core" */
/** @import { Order, Request, Viewer } from "./drive.mjs" */

/** @type {Record<string, string | undefined>} */
const LIBRARIES = {
  "hls.js": "hls.js/dist/hls.min.js",
  "dash.js": "dashjs/dist/modern/umd/dash.all.min.js",
  shaka: "shaka-player/dist/shaka-player.compiled.js",
};

/** Larger than the top rung, so that no player has a reason to stay below that, yet cheap to draw. */
const VIEWPORT = { width: 160, height: 90 };

/** Each context would load two pages for its address bar, which triples the time to set it up. */
const UNUSED_FEATURES = "WebUIOmniboxPopup,WebUIOmniboxAimPopup,WebUIOmniboxFullPopup,AimEnabled,SpareRendererForSitePerProcess";

const PAGE = `<!doctype html><link rel="icon" href="data:,"><body style="margin: 0">
<video muted width="${VIEWPORT.width}" height="${VIEWPORT.height}" style="display: block"></video>`;

/** Starts Chromium, and a server for the page on a port that is not shaped. */
export async function openBrowser() {
  const server = createServer((_, response) => response.setHeader("Content-Type", "text/html").end(PAGE));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const site = `http://127.0.0.1:${/** @type {AddressInfo} */ (server.address()).port}/`;
  /** @type {Browser} */
  const browser = await launch([`--disable-features=${UNUSED_FEATURES}`]);
  return {
    prepare: (/** @type {Order} */ order) => prepare(browser, site, order),
    async close() {
      await browser.close();
      server.close();
    },
  };
}

/**
 * Loads the page and the player, so that arriving costs only what it costs a real viewer.
 * @param {Browser} browser
 * @param {string} site
 * @param {Order} order
 * @returns {Promise<Viewer>}
 */
async function prepare(browser, site, order) {
  const context = await browser.newContext({ userAgent: order.userAgent, viewport: VIEWPORT });
  // Many pages load at once.
  context.setDefaultTimeout(0);
  const page = await context.newPage();
  await page.goto(site);
  const library = LIBRARIES[order.player];
  if (library) await page.addScriptTag({ path: `${process.env.NODE_PATH}/${library}` });
  await page.addScriptTag({ path: fileURLToPath(new URL("page.js", import.meta.url)) });
  const requests = order.recordsRequests ? await recordRequests(await context.newCDPSession(page)) : new Map();
  return {
    arrive: () => page.evaluate(({ player, url }) => window.viewer.arrive(player, url), order),
    async leave() {
      const log = await page.evaluate(() => window.viewer.leave());
      // Copied first, since closing the page aborts what is open.
      const seen = structuredClone([...requests.values()]);
      await context.close();
      return { ...log, requests: seen };
    },
  };
}

/**
 * Fills the map that it returns as the page makes requests. Playwright's own events would leave out
 * how many bytes came, and the status of a response that the browser blocks.
 * @param {CDPSession} session
 */
async function recordRequests(session) {
  /** @type {Map<string, Request>} */
  const requests = new Map();
  /** @type {Map<string, number>} */
  const lengths = new Map();
  /** @type {Map<string, number>} */
  const statuses = new Map();
  // Events are stamped in seconds on a clock of Chromium's own.
  let epoch = 0;
  const time = (/** @type {number} */ timestamp) => (epoch + timestamp) * 1000;

  session.on("Network.requestWillBeSent", ({ requestId, request, timestamp, wallTime }) => {
    const { protocol, pathname } = new URL(request.url);
    if (protocol !== "http:") return;
    epoch = wallTime - timestamp;
    requests.set(requestId, { at: time(timestamp), path: pathname, range: request.headers.Range, bytes: 0, outcome: "open" });
  });
  // This one comes from another process, so it may overtake the rest or trail them.
  session.on("Network.responseReceivedExtraInfo", ({ requestId, statusCode }) => {
    statuses.set(requestId, statusCode);
    const record = requests.get(requestId);
    if (record) record.status = statusCode;
  });
  session.on("Network.responseReceived", ({ requestId, response, timestamp }) => {
    const record = requests.get(requestId);
    if (!record) return;
    const { timing, status, headers } = response;
    record.answered = timing ? time(timing.requestTime) + timing.receiveHeadersEnd : time(timestamp);
    record.status = status;
    lengths.set(requestId, Number(headers["Content-Length"] ?? headers["content-length"]));
  });
  session.on("Network.dataReceived", ({ requestId, dataLength }) => {
    const record = requests.get(requestId);
    if (record) record.bytes += dataLength;
  });
  session.on("Network.loadingFinished", ({ requestId, timestamp }) => {
    const record = requests.get(requestId);
    if (!record) return;
    record.ended = time(timestamp);
    record.outcome = "complete";
  });
  session.on("Network.loadingFailed", ({ requestId, timestamp, canceled, corsErrorStatus }) => {
    const record = requests.get(requestId);
    if (!record) return;
    record.ended = time(timestamp);
    record.status ??= statuses.get(requestId);
    // Chromium calls some fetches cancelled that Shaka has read to their end.
    if (record.bytes === lengths.get(requestId)) record.outcome = "complete";
    else if (corsErrorStatus) record.outcome = "blocked";
    else record.outcome = canceled ? "aborted" : "failed";
  });
  // No copies of the bodies are kept.
  await session.send("Network.enable", { maxTotalBufferSize: 0, maxResourceBufferSize: 0 });
  return requests;
}
