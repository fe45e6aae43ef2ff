// The dashboard's table of who is watching what.

import { formatRate, formatSpan, formatTime, readable, report } from "./page.js";
import { cell, fill } from "./table.js";

/** @typedef {{ medium: string, rate: number | null, position_seconds: number }} Track */
/** @typedef {{ title: string, client: string, user_agent: string | null, age_seconds: number, state: string, buffer_seconds: number | null, tracks: Track[] }} Viewing */

/** A browser names all its ancestors too, so the first that matches counts. */
const PLAYERS = Object.entries({ "Edg/": "Edge", "Firefox/": "Firefox", "Chrome/": "Chrome", "Safari/": "Safari", "Lavf/": "ffmpeg" });

/** @type {Record<string, string>} */
const REMARKS = { lowered: "lowered to fit the link", download: "a download" };

/** @type {(agent: string) => string} */
const playerOf = (agent) => PLAYERS.find(([sign]) => agent.includes(sign))?.[1] ?? agent.split(" ")[0];

/** @type {(viewing: Viewing) => HTMLElement[]} */
function cellsOf({ title, client, user_agent, age_seconds, state, buffer_seconds, tracks }) {
  const rate = tracks.reduce((sum, track) => sum + (track.rate ?? 0), 0);
  const position = Math.max(0, ...tracks.map((track) => track.position_seconds));
  return [
    cell(client, playerOf(user_agent ?? "")),
    cell(readable(title), `for ${formatSpan(age_seconds)}`),
    cell(rate ? formatRate(rate) : "unknown", REMARKS[state], "brief"),
    cell(rate ? formatTime(position) : "", "", "brief"),
    cell(buffer_seconds === null ? "unknown" : formatSpan(buffer_seconds), "", "brief"),
  ];
}

export async function showAudience() {
  /** @type {Viewing[]} */
  const viewings = await report("viewings");
  fill("watching", viewings, cellsOf, "Nobody is watching.");
}
