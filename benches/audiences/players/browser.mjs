// @ts-check
// Viewers in Chromium, each in a browser context of its own.

import { once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";

import { launch } from "../../../tests/browser/chromium.mjs";

/** @import { AddressInfo } from "node:net" */
/** @import { Browser, Page, Request as PageRequest } from "playwright-core" */
/** @import { Order, Outcome, Request, Viewer } from "./drive.mjs" */

/** @type {Record<string, string | undefined>} */
const LIBRARIES = {
  "hls.js": "hls.js/dist/hls.min.js",
  "dash.js": "dashjs/dist/modern/umd/dash.all.min.js",
  shaka: "shaka-player/dist/shaka-player.compiled.js",
};

/** Larger than the top rung, so that no player has a reason to stay below that, yet cheap to draw. */
const VIEWPORT = { width: 160, height: 90 };

const PAGE = `<!doctype html><link rel="icon" href="data:,"><body style="margin: 0">
<video muted width="${VIEWPORT.width}" height="${VIEWPORT.height}" style="display: block"></video>`;

/** Starts Chromium, and a server for the page on a port that is not shaped. */
export async function openBrowser() {
  const server = createServer((_, response) => response.setHeader("Content-Type", "text/html").end(PAGE));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const site = `http://127.0.0.1:${/** @type {AddressInfo} */ (server.address()).port}/`;
  /** @type {Browser} */
  const browser = await launch();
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
  const requests = recordRequests(page);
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
 * Fills the map that it returns as the page makes requests.
 * @param {Page} page
 */
function recordRequests(page) {
  /** @type {Map<PageRequest, Request>} */
  const requests = new Map();
  page.on("request", (request) => {
    const { protocol, pathname } = new URL(request.url());
    if (protocol !== "http:") return;
    requests.set(request, { at: Date.now(), path: pathname, range: request.headers().range, outcome: "open" });
  });
  page.on("response", (response) => {
    const record = requests.get(response.request());
    if (!record) return;
    // Chromium's own times are better than those at which its events get here.
    const { startTime, responseStart } = response.request().timing();
    if (responseStart >= 0) record.at = startTime;
    record.answered = responseStart >= 0 ? startTime + responseStart : Date.now();
    record.status = response.status();
  });

  const end = (/** @type {PageRequest} */ request, /** @type {Outcome} */ outcome) => {
    const record = requests.get(request);
    if (!record) return;
    const { startTime, responseEnd } = request.timing();
    record.ended = outcome === "complete" && responseEnd >= 0 ? startTime + responseEnd : Date.now();
    record.outcome = outcome;
  };
  page.on("requestfinished", (request) => end(request, "complete"));
  page.on("requestfailed", (request) => end(request, request.failure()?.errorText === "net::ERR_ABORTED" ? "aborted" : "failed"));
  return requests;
}
