// Draws a series as a line over a tinted area.

const SVG = "http://www.w3.org/2000/svg";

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

/**
 * @param {string} id
 * @param {[number, number][]} points Each a place from 0 to 1, and a value.
 * @param {number} [limit] Where to draw a dashed line.
 */
export function draw(id, points, limit = 0) {
  const chart = document.getElementById(id);
  if (!chart || points.length < 2) return;
  const top = 1.08 * Math.max(limit, ...points.map(([, value]) => value)) || 1;
  /** @type {(value: number) => number} */
  const height = (value) => 98 - (98 * value) / top;
  const line = points.map(([place, value]) => `${100 * place},${height(value)}`).join("L");
  chart.setAttribute("viewBox", "0 0 100 100");
  chart.setAttribute("preserveAspectRatio", "none");
  chart.replaceChildren(path("area", `M${100 * points[0][0]},100L${line}V100Z`), path("line", `M${line}`));
  if (limit > 0) chart.append(path("limit", `M0,${height(limit)}H100`));
}
