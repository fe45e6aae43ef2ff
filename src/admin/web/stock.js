// The dashboard's list of titles: what is cached of each, with search, paging, purge and warm.

import { ask, element, formatSize, show, write } from "./page.js";

/** @typedef {{ name: string, segments: [number, number][] }} Track */
/** @typedef {{ url: string, bytes: number, idle_seconds: number, is_playing: boolean, tracks: Track[] }} Title */
/** @typedef {{ titles: Title[], next: number | null, total: number }} Page */

const PAGE_SIZE = 10;

/** Beyond this many titles, listing them costs too much to do it unasked. */
const MAX_REFRESHED = 20_000;

const [list, search] = [element("titles", HTMLElement), element("search", HTMLInputElement)];

/** Where each page starts, up to the one shown. */
let starts = [0];
/** @type {Page | undefined} */
let shown;
let requests = 0;

/** @type {(url: string) => string} */
function readable(url) {
  try {
    return decodeURI(url);
  } catch {
    return url;
  }
}

/** @type {(seconds: number) => string} */
function ago(seconds) {
  const [size, unit] = /** @type {const} */ ([[86_400, "d"], [3600, "h"], [60, "min"]]).find(([size]) => seconds >= size) ?? [];
  return size ? `${Math.floor(seconds / size)} ${unit} ago` : "just now";
}

/** @type {(track: Track) => HTMLElement} */
function drawTrack({ name, segments }) {
  const [row, label, strip] = ["div", "span", "div"].map((tag) => document.createElement(tag));
  const cached = segments.reduce((sum, [start, end]) => sum + end - start, 0);
  Object.assign(row, { className: "track", title: `${name}: ${Math.round(100 * cached)}% cached` }).append(label, strip);
  [label.textContent, strip.className] = [name, "strip"];
  for (const [start, end] of segments) {
    Object.assign(strip.appendChild(document.createElement("i")).style, { left: `${100 * start}%`, width: `${100 * (end - start)}%` });
  }
  return row;
}

/** @type {(title: Title) => HTMLElement} */
function drawTitle({ url, bytes, idle_seconds, is_playing, tracks }) {
  const item = /** @type {HTMLElement} */ (element("title", HTMLTemplateElement).content.children[0].cloneNode(true));
  const [name, facts, map, warmer, purger] = item.querySelectorAll(".name, .facts, .tracks, .warm, .purge");
  name.textContent = readable(url);
  facts.textContent = `${formatSize(bytes)} · ${is_playing ? "playing" : `watched ${ago(idle_seconds)}`}`;
  item.classList.toggle("playing", is_playing);
  map.classList.toggle("many", tracks.length > 6);
  map.append(...tracks.map(drawTrack));
  warmer.addEventListener("click", () => act(() => warm(url)));
  purger.addEventListener("click", () => confirm(`Purge ${readable(url)}?`) && act(() => purge(url)));
  return item;
}

/** @param {boolean} [isRoutine] Whether nobody has asked for it. */
export async function listTitles(isRoutine = false) {
  if (isRoutine && (list.matches(":has(:focus-visible)") || (shown?.total ?? 0) > MAX_REFRESHED)) return;
  const own = ++requests;
  /** @type {Page} */
  let page = { titles: [], next: starts[starts.length - 1], total: 0 };
  // A search through many titles is answered in turns.
  while (page.next !== null && page.titles.length < PAGE_SIZE) {
    const query = new URLSearchParams({ search: search.value.trim(), start: String(page.next), limit: String(PAGE_SIZE - page.titles.length) });
    /** @type {Page} */
    const more = await (await ask(`/api/titles?${query}`)).json();
    if (own !== requests) return;
    page = { ...more, titles: [...page.titles, ...more.titles] };
  }
  shown = page;
  list.replaceChildren(...page.titles.map(drawTitle));
  write("empty", page.total ? "No further title has that in its name." : "Nothing is cached yet. Play a title, or warm one.");
  show("empty", page.titles.length === 0);
  show("pages", starts.length > 1 || page.next !== null);
  write("page", search.value.trim() ? `Page ${starts.length}` : `Page ${starts.length} of ${Math.max(starts.length, Math.ceil(page.total / PAGE_SIZE))}`);
  element("previous", HTMLButtonElement).disabled = starts.length === 1;
  element("next", HTMLButtonElement).disabled = page.next === null;
}

/** @type {(action: string, message: object) => Promise<Response>} */
const post = (action, message) => ask(`/api/${action}`, { method: "POST", body: JSON.stringify(message) });

/** @type {(url: string) => Promise<string>} */
async function purge(url) {
  const { bytes, fleet_told } = await (await post("purge", { title: url })).json();
  return `Purged ${formatSize(bytes)} of ${readable(url)}.${fleet_told === false ? " The other nodes follow when Redis is back." : ""}`;
}

/** @type {(url: string) => Promise<string>} */
async function warm(url) {
  write("notice", `Warming ${readable(url)}…`);
  const lines = (await post("warm", { url })).body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let text = "", next; (next = await lines?.read()) && !next.done; ) {
    text = text.slice(text.lastIndexOf("\n") + 1) + next.value;
    const { error, read = 0, total, cached } = JSON.parse(text.split("\n").at(-2) ?? "{}");
    if (error) throw new Error(error);
    if (typeof cached === "number") return `${formatSize(cached)} of ${formatSize(read)} of ${readable(url)} is cached.`;
    write("notice", `Warming ${readable(url)}: ${formatSize(read)}${total ? ` of ${formatSize(total)}` : ""}`);
  }
  throw new Error("the answer ended early");
}

/** @param {() => Promise<string> | string} action Gives what to tell of its result. */
async function act(action) {
  try {
    write("notice", await action());
    await listTitles();
  } catch (error) {
    write("notice", `That failed: ${error instanceof Error ? error.message : error}`);
  }
}

/** @param {number[]} pages */
function turnTo(pages) {
  starts = pages;
  act(() => "");
}

search.addEventListener("input", () => turnTo([0]));
element("previous", HTMLElement).addEventListener("click", () => turnTo(starts.slice(0, -1)));
element("next", HTMLElement).addEventListener("click", () => turnTo([...starts, shown?.next ?? 0]));
element("warm", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  act(() => warm(element("wanted", HTMLInputElement).value.trim()));
});
