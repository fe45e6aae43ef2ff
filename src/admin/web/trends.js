// The dashboard's charts: the link, the savings, viewings and refusals over time.

import { draw } from "./chart.js";
import { element, formatCount, formatRate, formatSize, report, write } from "./page.js";
import { formatTraffic } from "./site.js";

/** @typedef {Record<"time" | "origin_bytes" | "sent_bytes" | "refusals" | "origin_failures" | "viewings" | "budget" | "reserved" | "cache_bytes" | "cache_size", number>} Moment */

const POINTS = 60;
const HOUR = 3_600_000;

/** How far apart moments are, in milliseconds: at most in the last hour, and before that. */
const [RECENT_STEP, OLD_STEP] = [10_000, 300_000];

const RATES = { format: formatRate, least: 100_000 };
const COUNTS = { format: formatCount, least: 2 };

const buttons = [...element("spans", HTMLElement).querySelectorAll("button")];
let chosen = buttons[0];

/** @type {Moment[]} */
let moments = [];

/** @type {(from: Moment, to: Moment, count: "origin_bytes" | "sent_bytes") => number} */
const rate = (from, to, count) => (8000 * Math.max(0, to[count] - from[count])) / Math.max(1, to.time - from.time);

/** @type {(from: Moment, to: Moment) => number} */
const failures = (from, to) => Math.max(0, to.refusals + to.origin_failures - from.refusals - from.origin_failures);

/** Keeps the last moment in each `step` of those `before` a time. @type {(all: Moment[], step: number, before?: number) => Moment[]} */
const thin = (all, step, before = Infinity) =>
  all.filter(({ time }, index) => time >= before || Math.floor(time / step) !== Math.floor((all[index + 1]?.time ?? Infinity) / step));

/** Parts `shown` where strata was not running. @type {(shown: Moment[], now: number) => Moment[][]} */
function runsOf(shown, now) {
  /** @type {Moment[][]} */
  const runs = [];
  shown.forEach((moment, index) => {
    const before = shown[index - 1];
    if (!before || moment.time - before.time > 2 * (before.time < now - HOUR ? OLD_STEP : RECENT_STEP)) runs.push([]);
    runs[runs.length - 1].push(moment);
  });
  return runs;
}

function render() {
  buttons.forEach((button) => button.setAttribute("aria-pressed", String(button === chosen)));
  const now = moments.at(-1);
  if (!now) return;
  const span = 1000 * Number(chosen.value);
  const shown = moments.filter((moment) => moment.time >= now.time - span);
  const [first, recent] = [shown[0], shown.find((moment) => moment.time > now.time - 3500) ?? now];
  const runs = runsOf(shown, now.time).map((run) => [run[0], ...thin(run.slice(1), span / POINTS)]).filter((run) => run.length > 1);
  /** @type {(id: string, scale: import("./chart.js").Scale, value: (from: Moment, to: Moment) => number) => void} */
  const chart = (id, scale, value) => {
    /** @type {(run: Moment[]) => [number, number][]} */
    const series = (run) => run.slice(1).map((to, index) => [1 - (now.time - to.time) / span, value(run[index], to)]);
    draw(id, runs.map(series), scale, `${chosen.textContent} ago`);
  };

  write("link", formatRate(rate(recent, now, "origin_bytes")));
  write("link-note", now.budget ? `of ${formatRate(now.budget)}, ${formatRate(now.reserved)} reserved` : "with no limit");
  chart("link-chart", { ...RATES, limit: now.budget }, (from, to) => rate(from, to, "origin_bytes"));

  const saved = Math.max(0, now.sent_bytes - now.origin_bytes);
  write("saved", `${Math.round((100 * saved) / Math.max(1, now.sent_bytes))}%`);
  write("saved-note", `${formatTraffic(saved)} of ${formatTraffic(now.sent_bytes)} since the first start`);
  chart("saved-chart", RATES, (from, to) => Math.max(0, rate(from, to, "sent_bytes") - rate(from, to, "origin_bytes")));

  write("viewings", formatCount(now.viewings));
  write("viewings-note", `using ${formatRate(rate(recent, now, "sent_bytes"))}`);
  chart("viewings-chart", COUNTS, (_, to) => to.viewings);

  const refused = Math.max(0, now.refusals - first.refusals);
  write("refusals", formatCount(failures(first, now)));
  write("refusals-note", `${formatCount(refused)} refused by strata, ${formatCount(Math.max(0, now.origin_failures - first.origin_failures))} failed at an origin`);
  chart("refusals-chart", COUNTS, failures);

  write("stock", `${formatSize(now.cache_bytes)} of ${formatSize(now.cache_size)}`);
  element("room", HTMLProgressElement).value = now.cache_bytes / now.cache_size;
}

export async function showTrends() {
  /** @type {Moment[]} */
  const all = [...moments, ...(await report(`history?after=${moments.at(-1)?.time ?? 0}`))];
  const now = all.at(-1)?.time ?? 0;
  moments = thin(all.filter((moment) => moment.time >= now - 24 * HOUR), OLD_STEP, now - HOUR);
  render();
}

for (const button of buttons) {
  button.addEventListener("click", () => {
    chosen = button;
    render();
  });
}
