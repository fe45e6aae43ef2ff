// The MC-FGS decoder: the same Rust code as in `strata play`, compiled to WebAssembly.

/**
 * @typedef {object} Exports
 * @property {WebAssembly.Memory} memory
 * @property {(length: number) => number} reserve_group
 * @property {(width: number, height: number, picturesLength: number) => number} decode_group
 */

const FAULTS = [undefined, "the base layer's frames do not form a valid group", "this browser does not decode the base layer exactly"];

const loading = WebAssembly.instantiateStreaming(fetch(new URL("codec.wasm", import.meta.url)));

/**
 * Improves a group's `pictures`, which are in I420, by any prefix of its `bytes`.
 * @param {number} width
 * @param {number} height
 * @param {Uint8Array} pictures
 * @param {Uint8Array} bytes
 * @returns {Promise<void>}
 */
export async function enhance(width, height, pictures, bytes) {
  const codec = /** @type {Exports} */ ((await loading).instance.exports);
  const address = codec.reserve_group(pictures.length + bytes.length) >>> 0;
  // A view is lost whenever the memory grows.
  const buffer = () => new Uint8Array(codec.memory.buffer, address, pictures.length + bytes.length);
  buffer().set(pictures);
  buffer().set(bytes, pictures.length);
  const fault = FAULTS[codec.decode_group(width, height, pictures.length)];
  if (fault) throw new Error(fault);
  pictures.set(buffer().subarray(0, pictures.length));
}
