// The dashboard: the link, the savings, viewings and refusals over time.

import { draw } from "./chart.js";
import { ask, element, formatRate, formatSize, pause, show, write } from "./page.js";
import { listTitles } from "./stock.js";

/** @typedef {Record<"time" | "origin_bytes" | "sent_bytes" | "refusals" | "viewings" | "budget" | "reserved" | "cache_bytes" | "cache_size", number>} Moment */

const POINTS = 60;
const buttons = [...element("spans", HTMLElement).querySelectorAll("button")];

/** @type {Moment[]} */
let moments = [];
let span = 60;

/** @type {(from: Moment, to: Moment, count: "origin_bytes" | "sent_bytes") => number} */
const rate = (from, to, count) => (8000 * (to[count] - from[count])) / Math.max(1, to.time - from.time);

function render() {
  buttons.forEach((button) => button.setAttribute("aria-pressed", String(Number(button.value) === span)));
  const now = moments.at(-1);
  if (!now) return;
  const shown = moments.filter((moment) => moment.time >= now.time - 1000 * span - 500);
  const [first, recent] = [shown[0], moments.at(-4) ?? moments[0]];
  const marks = shown.filter((_, index) => (shown.length - 1 - index) % (span / POINTS) === 0);
  /** @type {(value: (from: Moment, to: Moment) => number) => [number, number][]} */
  const series = (value) => marks.slice(1).map((to, index) => [1 - (now.time - to.time) / 1000 / (span - span / POINTS), value(marks[index], to)]);

  write("link", formatRate(rate(recent, now, "origin_bytes")));
  write("link-note", now.budget ? `of ${formatRate(now.budget)}, ${formatRate(now.reserved)} reserved` : "with no limit");
  draw("link-chart", series((from, to) => rate(from, to, "origin_bytes")), now.budget);

  const saved = Math.max(0, now.sent_bytes - now.origin_bytes);
  write("saved", `${Math.round((100 * saved) / Math.max(1, now.sent_bytes))}%`);
  write("saved-note", `${formatSize(saved)} of ${formatSize(now.sent_bytes)} since the start`);
  draw("saved-chart", series((from, to) => Math.max(0, rate(from, to, "sent_bytes") - rate(from, to, "origin_bytes"))));

  write("viewings", now.viewings.toLocaleString("en"));
  write("viewings-note", `taking ${formatRate(rate(recent, now, "sent_bytes"))}`);
  draw("viewings-chart", series((_, to) => to.viewings));

  write("refusals", (now.refusals - first.refusals).toLocaleString("en"));
  write("refusals-note", `${now.refusals.toLocaleString("en")} since the start`);
  draw("refusals-chart", series((from, to) => to.refusals - from.refusals));

  write("stock", `${formatSize(now.cache_bytes)} of ${formatSize(now.cache_size)}`);
  element("room", HTMLProgressElement).value = now.cache_bytes / now.cache_size;
}

async function update() {
  const last = moments.at(-1);
  /** @type {Moment[]} */
  const more = await (await ask(`/api/history?after=${last?.time ?? 0}`)).json();
  // After a restart the counts begin again.
  const hasRestarted = last && more.some((moment) => moment.sent_bytes < last.sent_bytes || moment.origin_bytes < last.origin_bytes);
  moments = [...(hasRestarted ? [] : moments), ...more].slice(-3601);
  render();
}

for (const button of buttons) {
  button.addEventListener("click", () => {
    span = Number(button.value);
    render();
  });
}

for (let second = 0; ; second++) {
  try {
    if (!document.hidden) await Promise.all([update(), second % 3 === 0 && listTitles(true)]);
    show("fault", false);
  } catch (error) {
    write("fault", `strata does not answer: ${error instanceof Error ? error.message : error}`);
    show("fault", true);
  }
  await pause(1000);
}
