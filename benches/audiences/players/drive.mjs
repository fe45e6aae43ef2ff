// @ts-check
// Lets each viewer arrive and leave on time, and prints what was seen of them as JSON.
// players.rs gives the orders, and says what the fields of the logs mean.

import { setTimeout as sleep } from "node:timers/promises";

import { orders } from "../../../tests/browser/chromium.mjs";
import { openBrowser } from "./browser.mjs";
import { prepareMpv } from "./mpv.mjs";

/**
 * `arrives` and `leaves` are seconds from the start. Other times are as `Date.now()` gives them.
 * @typedef {{ player: string, url: string, userAgent: string, arrives: number, leaves: number, recordsRequests: boolean }} Order
 * @typedef {{ at: number, played: number, height: number, buffer: number }} Reading
 * @typedef {{ arrived: number, readings: Reading[], error?: string }} Log
 * @typedef {"complete" | "aborted" | "failed" | "blocked" | "open"} Outcome
 * @typedef {{ at: number, path: string, range?: string, status?: number, bytes: number, answered?: number, ended?: number, outcome: Outcome }} Request
 * @typedef {{ arrive: () => Promise<void>, leave: () => Promise<Log & { requests: Request[] }> }} Viewer
 */

/** Milliseconds for the benchmark to notice that the players are ready. */
const LEAD = 300;

/**
 * @param {Viewer} viewer
 * @param {Order} order
 * @param {number} start
 */
async function visit(viewer, order, start) {
  const until = (/** @type {number} */ seconds) => sleep(Math.max(0, start + seconds * 1000 - Date.now()));
  await until(order.arrives);
  await viewer.arrive();
  await until(order.leaves);
  const left = Date.now();
  const log = await viewer.leave();

  const clock = (/** @type {number} */ time) => (time - start) / 1000;
  return {
    arrived: clock(log.arrived),
    error: log.error,
    readings: log.readings.map((reading) => ({ ...reading, at: clock(reading.at) })),
    requests: log.requests.map(({ at, answered, ended, ...rest }) => ({
      ...rest,
      at: clock(at),
      first_byte: answered && (answered - at) / 1000,
      duration: Math.max(0, (ended ?? left) - at) / 1000,
    })),
  };
}

// Chromium and mpv are stopped by handlers of "exit", which a signal alone would skip.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/** @type {Order[]} */
const audience = orders;
const browser = audience.some((order) => !order.player.startsWith("mpv")) ? await openBrowser() : undefined;
const viewers = await Promise.all(
  audience.map((order) => (browser && !order.player.startsWith("mpv") ? browser.prepare(order) : prepareMpv(order))),
);

const start = Date.now() + LEAD;
console.error(`the clock starts at ${start}`);
const logs = await Promise.all(viewers.map((viewer, index) => visit(viewer, audience[index], start)));
await browser?.close();
console.log(JSON.stringify(logs));
