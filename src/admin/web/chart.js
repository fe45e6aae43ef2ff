// Draws a series as a line over a tinted area, with a scale of values and one of time.

import { element, make } from "./page.js";

const SVG = "http://www.w3.org/2000/svg";

/**
 * @typedef {object} Scale
 * @property {(value: number) => string} format
 * @property {number} least The top of a chart whose values are all below that.
 * @property {number} [limit] Where to draw a dashed line.
 */

/**
 * @param {string} kind
 * @param {string} outline
 * @returns {SVGPathElement}
 */
function path(kind, outline) {
  const made = document.createElementNS(SVG, "path");
  made.setAttribute("class", kind);
  made.setAttribute("d", outline);
  return made;
}

/** The first round number that is no less than `value`, and whose half is round too. @type {(value: number) => number} */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6, 8].find((digit) => digit * power >= value) ?? 10);
}

/**
 * @param {string} id
 * @param {[number, number][][]} runs Stretches without a gap. Each point is a place from 0 to 1, and a value.
 * @param {Scale} scale
 * @param {string} start What to call the left edge.
 */
export function draw(id, runs, { format, least, limit = 0 }, start) {
  const top = roundUp(Math.max(least, limit, ...runs.flat().map(([, value]) => value)));
  /** @type {(value: number) => number} */
  const height = (value) => 100 - (100 * value) / top;
  const plot = document.createElementNS(SVG, "svg");
  plot.setAttribute("viewBox", "0 0 100 100");
  plot.setAttribute("preserveAspectRatio", "none");
  plot.append(path("grid", "M0,0H100M0,50H100M0,100H100"));
  for (const points of runs) {
    const line = points.map(([place, value]) => `${100 * place},${height(value)}`).join("L");
    plot.append(path("area", `M${100 * points[0][0]},100L${line}V100Z`), path("line", `M${line}h0`));
  }
  if (limit > 0) plot.append(path("limit", `M0,${height(limit)}H100`));
  /** @type {(kind: string, texts: string[]) => HTMLElement} */
  const axis = (kind, texts) => make("div", kind, ...texts.map((text) => make("span", "", text)));
  element(id, HTMLElement).replaceChildren(axis("values", [format(top), format(top / 2), "0"]), plot, axis("times", [start, "now"]));
}
