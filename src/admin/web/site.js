// The dashboard's account of the site: its origins, its data, and the requests that got no content.

import { element, formatData, formatRate, formatSize, formatSpan, make, readable, report, show, write } from "./page.js";
import { cell, fill } from "./table.js";

/** @typedef {{ url: string, since: number | null, error: string | null }} Origin */
/** @typedef {{ used: number, saved: number, quota: number | null, left: number | null, resets: string }} Usage */
/** @typedef {{ time: number, count: number, client: string, path: string, cause: string, message: string }} Failure */
/** @typedef {{ time: number, origins: Origin[], today: Usage, month: Usage, quota_level: string, trickle: number | null, redis_error: string | null, failures: Failure[] }} Status */

/** @type {Record<string, string>} */
const CAUSES = {
  "link-full": "Refused: the link is full",
  "quota-spent": "Refused: the data quota is spent",
  denied: "Refused by an access rule",
  "bad-request": "Refused: a bad request",
  overloaded: "Refused: strata is overloaded",
  "origin-denied": "Refused by the origin",
  "origin-down": "Failed: the origin is down",
  "origin-error": "Failed: an error at the origin",
};

/** Writes an amount of data in the units that the quota was set in. */
export let formatTraffic = formatSize;

/** @type {(time: number) => string} */
const formatMoment = (time) => new Date(time).toLocaleString("en-GB", { day: "numeric", month: "short", hour: "2-digit", minute: "2-digit" });

/** @type {(day: string) => string} */
const formatDay = (day) => new Date(day).toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });

/** @type {(origin: Origin, now: number) => HTMLElement} */
function drawOrigin({ url, since, error }, now) {
  const [kind, state] = error ? ["down", "Down"] : since === null ? ["", "No requests yet"] : ["up", "Up"];
  const when = since === null ? "" : ` for ${formatSpan((now - since) / 1000)}, since ${formatMoment(since)}`;
  return make("li", kind, make("p", "name", url), make("p", "", make("b", "", state), make("span", "faint", when)), make("p", "faint", error ?? ""));
}

/** @type {(id: string, usage: Usage) => void} */
function showUsage(id, { used, saved, quota, left, resets }) {
  write(id, quota === null ? `${formatTraffic(used)} used` : `${formatTraffic(used)} of ${formatTraffic(quota)}`);
  write(`${id}-left`, left === null ? "" : `${formatTraffic(left)} left until ${formatDay(resets)}`);
  write(`${id}-saved`, `${formatTraffic(saved)} saved`);
  show(`${id}-bar`, quota !== null);
  const bar = element(`${id}-bar`, HTMLProgressElement);
  bar.value = quota ? used / quota : 0;
  bar.className = left === 0 ? "spent" : "";
}

/** Each with its class. @type {(status: Status) => string[][]} */
function troubles({ origins, quota_level, trickle, redis_error }) {
  const all = origins.filter(({ error }) => error).map(({ url }) => ["fault", `${url} is down. Cached content still plays, and other requests fail.`]);
  if (quota_level === "low") all.push(["warning", "The data quota is low. Nothing is prefetched, and what is not cached plays at its lowest quality."]);
  if (quota_level === "spent") all.push(["fault", `The data quota is spent. ${trickle ? `The link is limited to ${formatRate(trickle)}.` : "Only what is cached plays."}`]);
  if (redis_error) all.push(["warning", `Redis is failing, so this node uses only its own share of the link: ${redis_error}`]);
  return all;
}

/** @type {(failure: Failure, now: number) => HTMLElement[]} */
const failureCells = ({ time, count, client, path, cause, message }, now) => [
  cell(client),
  cell(readable(path)),
  cell(CAUSES[cause] ?? cause, message),
  cell(`${formatSpan((now - time) / 1000)} ago`, count > 1 ? `${count} times` : "", "brief"),
];

export async function showSite() {
  /** @type {Status} */
  const status = await report("status");
  const { time, origins, today, month, failures } = status;
  const items = troubles(status).map(([kind, text]) => make("li", kind, text));
  element("troubles", HTMLElement).replaceChildren(...items);
  show("troubles", items.length > 0);
  element("origins", HTMLElement).replaceChildren(...origins.map((origin) => drawOrigin(origin, time)));
  formatTraffic = [today, month].some(({ quota }) => quota && quota % 1000 === 0) ? formatData : formatSize;
  showUsage("today", today);
  showUsage("month", month);
  fill("failures", failures, (failure) => failureCells(failure, time), "No request has been refused or has failed since strata started.");
}
