// What all pages share: finding elements, asking strata, and writing quantities.

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} kind
 * @returns {T}
 */
export function element(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`the page has no ${kind.name} #${id}`);
  return found;
}

/**
 * @param {string} id
 * @param {string} text
 */
export function write(id, text) {
  const target = element(id, HTMLElement);
  if (target.textContent !== text) target.textContent = text;
}

/**
 * @param {string} id
 * @param {boolean} isShown
 */
export function show(id, isShown) {
  element(id, HTMLElement).hidden = !isShown;
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {CanvasRenderingContext2DSettings} [settings]
 * @returns {CanvasRenderingContext2D}
 */
export function contextOf(canvas, settings) {
  const context = canvas.getContext("2d", settings);
  if (!context) throw new Error("this browser cannot draw on a canvas");
  return context;
}

/**
 * Like `fetch`, but a refusal is thrown, in strata's own words where it has any.
 * @param {string} url
 * @param {RequestInit} [options]
 * @returns {Promise<Response>}
 */
export async function ask(url, options) {
  // Unlike the page's own address, its origin has no password in it, which `fetch` refuses.
  const response = await fetch(new URL(url, location.origin), options);
  if (response.ok) return response;
  const text = await response.text();
  const isOwn = text.startsWith("strata: ") || text.startsWith('{"error"');
  if (!isOwn) throw new Error(`the origin responded with ${response.status} ${response.statusText}`);
  throw new Error(text.startsWith("{") ? JSON.parse(text).error : text.slice("strata: ".length).trim());
}

/** @type {(subject: string) => Promise<any>} */
export const report = async (subject) => (await ask(`/api/${subject}`)).json();

/** @type {(action: string, message: object) => Promise<Response>} */
export const post = (action, message) => ask(`/api/${action}`, { method: "POST", body: JSON.stringify(message) });

/**
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children Strings stay text.
 * @returns {HTMLElement}
 */
export function make(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/**
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
export function pause(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

/**
 * @param {number} value
 * @param {number} step
 * @param {string[]} units
 * @returns {string}
 */
function scaled(value, step, [unit, ...larger]) {
  if (value >= 999.5 && larger.length > 0) return scaled(value / step, step, larger);
  return `${value >= 100 ? Math.round(value) : Number(value.toPrecision(3))} ${unit}`;
}

/** @type {(bitsPerSecond: number) => string} */
export const formatRate = (rate) => scaled(rate, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);

/** @type {(bytes: number) => string} */
export const formatSize = (size) => scaled(size, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);

/** In powers of 1000, as data is sold. @type {(bytes: number) => string} */
export const formatData = (size) => scaled(size, 1000, ["B", "kB", "MB", "GB", "TB"]);

/** @type {(count: number) => string} */
export const formatCount = (count) => count.toLocaleString("en");

/** Rounded down to its largest unit. @type {(seconds: number) => string} */
export function formatSpan(seconds) {
  const units = /** @type {const} */ ([[86_400, "d"], [3600, "h"], [60, "min"]]);
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

/** @type {(url: string) => string} */
export function readable(url) {
  try {
    return decodeURI(url);
  } catch {
    return url;
  }
}

/** @type {(seconds: number) => string} */
export const formatTime = (seconds) => new Date(seconds * 1000).toISOString().slice(seconds < 3600 ? 14 : 11, 19);
