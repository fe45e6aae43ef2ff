// Finds the JPEG pictures of an FGS stream, in the sample tables that strata writes (ISO/IEC 14496-12).

/** @typedef {{ time: number, start: number, end: number }} Picture Its second, and its bytes in the stream. */

/**
 * The bodies of the boxes of one kind.
 * @param {DataView} parent
 * @param {string} kind
 * @returns {DataView[]}
 */
function boxes(parent, kind) {
  const found = [];
  for (let at = 0, size; at + 8 <= parent.byteLength; at += size) {
    size = parent.getUint32(at);
    if (size < 8) break;
    const own = String.fromCharCode(...new Uint8Array(parent.buffer, parent.byteOffset + at + 4, 4));
    if (own === kind) found.push(new DataView(parent.buffer, parent.byteOffset + at + 8, size - 8));
  }
  return found;
}

/**
 * @param {DataView} parent
 * @param {string} path
 * @returns {DataView}
 */
function box(parent, path) {
  return path.split("/").reduce((within, kind) => boxes(within, kind)[0], parent);
}

/**
 * The rows of a table whose count stands at byte `at`.
 * @param {DataView} table
 * @param {number} columns
 * @returns {number[][]}
 */
function rows(table, columns, at = 4) {
  return Array.from({ length: table.getUint32(at) }, (_, row) =>
    Array.from({ length: columns }, (_, column) => table.getUint32(at + 4 * (1 + row * columns + column))),
  );
}

/** How many bytes `headerLength` needs. */
export const PEEK = 64;

/**
 * Where the `moov` ends, which follows the `ftyp`.
 * @param {ArrayBuffer} start
 * @returns {number}
 */
export function headerLength(start) {
  const view = new DataView(start);
  return view.getUint32(0) + view.getUint32(view.getUint32(0));
}

/**
 * None if the stream has only the base layer.
 * @param {ArrayBuffer} header
 * @returns {Picture[]}
 */
export function pictures(header) {
  // It is the one track that players do not pick by themselves.
  const isEnabled = (/** @type {DataView} */ track) => box(track, "tkhd").getUint32(0) & 1;
  const track = boxes(box(new DataView(header), "moov"), "trak").find((track) => !isEnabled(track));
  if (!track) return [];
  const [tables, timescale] = [box(track, "mdia/minf/stbl"), box(track, "mdia/mdhd").getUint32(20)];
  const durations = rows(box(tables, "stts"), 2).flatMap(([count, ticks]) => Array(count).fill(ticks));
  const [sizes, groups] = [rows(box(tables, "stsz"), 1, 8).flat(), rows(box(tables, "stsc"), 3)];
  /** @type {Picture[]} */
  const found = [];
  let [ticks, group] = [0, 0];
  for (const [chunk, [high, low]] of rows(box(tables, "co64"), 2).entries()) {
    if (groups[group + 1]?.[0] === chunk + 1) group += 1;
    for (let left = groups[group][1], start = high * 2 ** 32 + low; left > 0; left -= 1) {
      const end = start + sizes[found.length];
      found.push({ time: ticks / timescale, start, end });
      [start, ticks] = [end, ticks + durations[found.length - 1]];
    }
  }
  return found;
}
