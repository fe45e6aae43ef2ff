// Draws a title as strata: each layer is a band as thick as its rate, coloured by where its bytes are from.

import { contextOf, formatRate } from "./page.js";

/**
 * @typedef {import("./title.js").Info} Info
 * @typedef {import("./title.js").Span} Span
 * @typedef {object} Scene
 * @property {Info} before What the cache had when the rate was chosen.
 * @property {Info} now
 * @property {number} rate Of the stream.
 * @property {number} position From 0 to 1.
 */

/** Room for the labels of the rates, and above the highest. */
const [GUTTER, HEADROOM] = [76, 8];

/** @type {(spans: Span[]) => number} */
const total = (spans) => spans.reduce((sum, [start, end]) => sum + Math.max(0, end - start), 0);

/** @type {(some: Span[], others: Span[]) => number} */
const shared = (some, others) =>
  total(some.flatMap(([a, b]) => others.map(([c, d]) => /** @type {Span} */ ([Math.max(a, c), Math.min(b, d)]))));

/**
 * How many layers' files a stream reads. A rate within a slice takes all of that slice.
 * @param {Info} info
 * @param {number} rate
 * @returns {number}
 */
export function layersAt(info, rate) {
  return Math.min(info.layers.filter((layer) => layer.rate < rate - 1).length + 1, info.layers.length);
}

/**
 * The bytes of the stream's layers, by where they are from.
 * @param {Scene} scene
 * @returns {{ cache: number, link: number, origin: number }}
 */
export function tally({ before, now, rate }) {
  const sums = { cache: 0, link: 0, origin: 0 };
  for (const [index, layer] of now.layers.slice(0, layersAt(now, rate)).entries()) {
    const old = shared(layer.cached, before.layers[index].cached);
    sums.cache += old;
    sums.link += total(layer.cached) - old;
    sums.origin += layer.size - total(layer.cached);
  }
  return sums;
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Scene} scene
 */
export function drawMap(canvas, { before, now, rate, position }) {
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const [context, style] = [contextOf(canvas), getComputedStyle(canvas)];
  context.scale(devicePixelRatio, devicePixelRatio);
  const tone = (/** @type {string} */ name) => (context.fillStyle = style.getPropertyValue(`--${name}`));
  const [top, length] = [now.layers[now.layers.length - 1].rate, width - GUTTER];
  const y = (/** @type {number} */ own) => Math.round(height - ((height - HEADROOM) * own) / top);

  for (const [index, layer] of now.layers.entries()) {
    const [upper, lower] = [y(layer.rate), y(now.layers[index - 1]?.rate ?? 0)];
    /** @type {(name: string, spans: Span[]) => void} */
    const paint = (name, spans) => {
      tone(name);
      for (const [start, end] of spans) {
        const [left, right] = [start, end].map((byte) => (length * byte) / layer.size);
        context.fillRect(left, upper, right - left, Math.max(1, lower - upper - 1));
      }
    };
    paint("origin", [[0, layer.size]]);
    paint("link", layer.cached);
    paint("cache", before.layers[index].cached);
  }

  // What lies above the stream's rate fades.
  context.globalAlpha = 0.62;
  tone("card");
  context.fillRect(0, 0, length, y(rate));
  context.globalAlpha = 1;
  tone("text");
  context.fillRect(0, y(rate) - 1, length + 5, 2);
  context.fillRect(Math.min(length * position, length - 1.5), y(rate), 1.5, height);
  Object.assign(context, { font: `11px ${style.fontFamily}`, textAlign: "right", textBaseline: "middle" });
  context.fillText(formatRate(rate), width, Math.min(y(rate), height - 6));
  tone("faint");
  if (y(rate) - y(top) > 14) context.fillText(formatRate(top), width, y(top));
}
