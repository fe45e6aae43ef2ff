// A worker that decodes groups of MC-FGS: the base with the browser's own decoder, and then the rest.
// It answers each order with the pictures, or with the text of an error.

import { enhance } from "./codec.js";

/**
 * @typedef {object} Order
 * @property {VideoDecoderConfig & { codedWidth: number, codedHeight: number }} config
 * @property {ArrayBuffer} bytes
 * @property {number[][]} spans Where in them each frame of the base starts and ends, and then the group's bitplanes.
 */

/**
 * Copies a frame to `out` in I420, and closes it.
 * @param {VideoFrame} frame
 * @param {Uint8Array} out
 * @returns {Promise<void>}
 */
async function copy(frame, out) {
  const { format } = frame;
  await frame.copyTo(out).finally(() => frame.close());
  if (format !== "NV12") return;
  // Hardware decoders interleave the two planes of chroma.
  const chroma = out.subarray((out.length * 2) / 3);
  for (const [at, sample] of chroma.slice().entries()) chroma[(at % 2) * (chroma.length / 2) + (at >> 1)] = sample;
}

/**
 * @param {Order} order
 * @returns {Promise<Uint8Array<ArrayBuffer>>}
 */
async function decode({ config, bytes, spans }) {
  const { codedWidth: width, codedHeight: height } = config;
  const frames = spans.map(([start, end]) => new Uint8Array(bytes, start, end - start));
  const [bitplanes, length] = [frames.splice(-1)[0], (width * height * 3) / 2];
  const pictures = new Uint8Array(frames.length * length);
  /** @type {Promise<void>[]} */
  const copies = [];
  const decoder = new VideoDecoder({
    output: (frame) => copies.push(copy(frame, pictures.subarray(copies.length * length, (copies.length + 1) * length))),
    // `flush` fails with it too.
    error: () => {},
  });
  decoder.configure(config);
  for (const [timestamp, data] of frames.entries()) {
    decoder.decode(new EncodedVideoChunk({ type: timestamp === 0 ? "key" : "delta", timestamp, data }));
  }
  await decoder.flush();
  await Promise.all(copies);
  decoder.close();
  await enhance(width, height, pictures, bitplanes);
  return pictures;
}

onmessage = ({ data }) =>
  decode(data).then(
    (pictures) => postMessage(pictures, { transfer: [pictures.buffer] }),
    (error) => postMessage(`cannot add the bitplanes: ${error.message}`),
  );
