// Finds a stream's samples, in the tables that strata writes (ISO/IEC 14496-12).

/** @typedef {{ time: number, start: number, end: number }} Sample When it is decoded, in seconds, and its bytes in the stream. */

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

/** @type {(view: DataView, skipped: number) => DataView} */
const after = (view, skipped) => new DataView(view.buffer, view.byteOffset + skipped, view.byteLength - skipped);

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
 * @param {DataView} track
 * @returns {Sample[]}
 */
function samples(track) {
  const [tables, timescale] = [box(track, "mdia/minf/stbl"), box(track, "mdia/mdhd").getUint32(20)];
  const durations = rows(box(tables, "stts"), 2).flatMap(([count, ticks]) => Array(count).fill(ticks));
  const [sizes, groups] = [rows(box(tables, "stsz"), 1, 8).flat(), rows(box(tables, "stsc"), 3)];
  /** @type {Sample[]} */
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

/**
 * The track whose sample entry is of this `kind`, if there is one.
 * @param {ArrayBuffer} header
 * @param {string} kind
 * @returns {{ entry: DataView, samples: Sample[] } | undefined}
 */
export function track(header, kind) {
  for (const own of boxes(box(new DataView(header), "moov"), "trak")) {
    const [entry] = boxes(after(box(own, "mdia/minf/stbl/stsd"), 8), kind);
    if (entry) return { entry, samples: samples(own) };
  }
}

/**
 * What a browser needs to decode a track of H.264.
 * @param {DataView} entry
 * @returns {VideoDecoderConfig & { codedWidth: number, codedHeight: number }}
 */
export function decoderConfig(entry) {
  const { buffer, byteOffset, byteLength } = box(after(entry, 78), "avcC");
  const description = new Uint8Array(buffer, byteOffset, byteLength).slice();
  const profile = Array.from(description.subarray(1, 4), (byte) => byte.toString(16).padStart(2, "0")).join("");
  return { codec: `avc1.${profile}`, description, codedWidth: entry.getUint16(24), codedHeight: entry.getUint16(26) };
}

/**
 * The number of the sample that a moment falls in.
 * @param {Sample[]} samples
 * @param {number} seconds
 * @returns {number}
 */
export function sampleAt(samples, seconds) {
  let [low, high] = [0, samples.length];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    // Browsers round a frame's time.
    if (samples[middle].time <= seconds + 0.002) low = middle;
    else high = middle;
  }
  return low;
}

/**
 * That sample and the next ones, around the end of the title too, since it plays in a loop.
 * @param {Sample[]} samples
 * @param {number} seconds
 * @param {number} count
 * @returns {number[]}
 */
export function upcoming(samples, seconds, count) {
  const first = sampleAt(samples, seconds);
  return Array.from({ length: Math.min(count, samples.length) }, (_, step) => (first + step) % samples.length);
}
