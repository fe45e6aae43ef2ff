// The dashboard's list of titles: what is cached of each, with search, paging, purge, warm and pin.

import { element, formatRate, formatSize, formatSpan, make, post, readable, report, show, write } from "./page.js";

/** @typedef {{ name: string, rate: number | null, segments: [number, number][] }} Track */
/** @typedef {{ url: string, bytes: number, idle_seconds: number, is_playing: boolean, is_pinned: boolean, tracks: Track[] }} Title */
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

/** @type {(track: Track) => HTMLElement} */
function drawTrack({ name, rate, segments }) {
  const [label, strip] = [rate ? `${name === "sound" ? "audio " : ""}${formatRate(rate)}` : name, make("div", "strip")];
  const cached = segments.reduce((sum, [start, end]) => sum + end - start, 0);
  const row = Object.assign(make("div", "track", make("span", "", label), strip), { title: `${name}: ${Math.round(100 * cached)}% cached` });
  for (const [start, end] of segments) {
    Object.assign(strip.appendChild(document.createElement("i")).style, { left: `${100 * start}%`, width: `${100 * (end - start)}%` });
  }
  return row;
}

/** @type {(title: Title) => HTMLElement} */
function drawTitle({ url, bytes, idle_seconds, is_playing, is_pinned, tracks }) {
  const item = /** @type {HTMLElement} */ (element("title", HTMLTemplateElement).content.children[0].cloneNode(true));
  const [name, facts, map, warmer, pinner, purger] = item.querySelectorAll(".name, .facts, .tracks, .warm, .pin, .purge");
  name.textContent = readable(url);
  const use = is_playing ? "playing" : idle_seconds < 60 ? "used just now" : `used ${formatSpan(idle_seconds)} ago`;
  facts.textContent = [formatSize(bytes), use, ...(is_pinned ? ["pinned"] : [])].join(" · ");
  pinner.textContent = is_pinned ? "Unpin" : "Pin";
  item.classList.toggle("playing", is_playing);
  map.classList.toggle("many", tracks.length > 6);
  map.append(...tracks.map(drawTrack));
  warmer.addEventListener("click", () => act(() => warm(url)));
  pinner.addEventListener("click", () => act(() => (is_pinned ? unpin(url) : warm(url, true))));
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
    const more = await report(`titles?${query}`);
    if (own !== requests) return;
    page = { ...more, titles: [...page.titles, ...more.titles] };
  }
  shown = page;
  list.replaceChildren(...page.titles.map(drawTitle));
  write("empty", page.total ? "No more titles match the search." : "Nothing is cached yet. Play a title, or warm one.");
  show("empty", page.titles.length === 0);
  show("pages", starts.length > 1 || page.next !== null);
  write("page", search.value.trim() ? `Page ${starts.length}` : `Page ${starts.length} of ${Math.max(starts.length, Math.ceil(page.total / PAGE_SIZE))}`);
  element("previous", HTMLButtonElement).disabled = starts.length === 1;
  element("next", HTMLButtonElement).disabled = page.next === null;
}

/** @type {(url: string) => Promise<string>} */
async function purge(url) {
  const { bytes, fleet_told } = await (await post("purge", { title: url })).json();
  return `Purged ${formatSize(bytes)} of ${readable(url)}.${fleet_told === false ? " The other nodes will be purged when Redis is back." : ""}`;
}

/** @type {(url: string) => Promise<string>} */
async function unpin(url) {
  await post("warming/cancel", { url });
  return `${readable(url)} is unpinned, and may be evicted.`;
}

/** @type {(url: string, pin?: boolean) => Promise<string>} */
async function warm(url, pin = false) {
  write("notice", `Warming ${readable(url)}…`);
  const lines = (await post("warm", { url, pin })).body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let text = "", next; (next = await lines?.read()) && !next.done; ) {
    text = text.slice(text.lastIndexOf("\n") + 1) + next.value;
    const { error, read = 0, total, cached, skipped } = JSON.parse(text.split("\n").at(-2) ?? "{}");
    if (error) throw new Error(error);
    if (typeof cached === "number" && skipped) return `${readable(url)} is cached without a key or another file that it names, so it may not play offline.`;
    if (typeof cached === "number") return `${formatSize(cached)} of ${formatSize(read)} of ${readable(url)} is cached${pin ? " and pinned" : ""}.`;
    write("notice", `Warming ${readable(url)}: ${formatSize(read)}${total ? ` of ${formatSize(total)}` : ""}`);
  }
  throw new Error("the response ended early");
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
