// Fetches an FGS stream's JPEG pictures a little ahead of the viewer, and decodes them just in time.

import { Follower } from "./follower.js";
import { sampleAt, track, upcoming } from "./movie.js";
import { pause } from "./page.js";

/** In frames: what one request asks for, what is kept ahead, and what is decoded ahead. */
const [BATCH, AHEAD, DECODED] = [16, 96, 4];

/** @typedef {{ url: string, jpeg: Blob, bitmap?: Promise<ImageBitmap> }} Residual */

export class Bitplanes {
  follower = new Follower((stream) => this.#fetchAll(stream));
  /** @type {import("./movie.js").Sample[]} */
  #pictures = [];
  /** By frame. Those of an earlier rate serve until they are replaced. @type {Map<number, Residual>} */
  #residuals = new Map();
  #seconds = 0;

  /** @param {import("./follower.js").Listener} listener */
  constructor(listener) {
    this.listener = listener;
  }

  /**
   * @param {number} count
   * @returns {number[]}
   */
  #next(count) {
    return upcoming(this.#pictures, this.#seconds, count);
  }

  /**
   * Moves on to the frame at `seconds`, and gives its residual if that has arrived.
   * @param {number} seconds
   * @returns {Promise<ImageBitmap> | undefined}
   */
  at(seconds) {
    this.#seconds = seconds;
    const [kept, soon] = [new Set(this.#next(AHEAD + BATCH)), this.#next(DECODED)];
    for (const [frame, residual] of this.#residuals) {
      if (soon.includes(frame)) residual.bitmap ??= createImageBitmap(residual.jpeg);
      else this.#release(residual);
      if (!kept.has(frame)) this.#residuals.delete(frame);
    }
    return this.#residuals.get(soon[0])?.bitmap;
  }

  /** @param {Residual | undefined} residual */
  #release(residual) {
    residual?.bitmap?.then((bitmap) => bitmap.close(), () => {});
    delete residual?.bitmap;
  }

  /**
   * @param {import("./follower.js").Stream} stream
   * @returns {Promise<void>}
   */
  async #fetchAll({ url, size, header, read, signal }) {
    const own = (this.#pictures = track(header, "mp4v")?.samples ?? []);
    this.listener.opened(url, size);
    if (own.length === 0) return this.listener.arrived();

    for (;;) {
      signal.throwIfAborted();
      const first = this.#next(AHEAD).find((frame) => this.#residuals.get(frame)?.url !== url);
      if (first === undefined) {
        await pause(50);
        continue;
      }
      // Each range goes on where the last one stopped, so that the proxy reads ahead.
      const [batch, start] = [own.slice(first, first + BATCH), own[first - 1]?.end ?? own[0].start];
      const bytes = await read(start, batch[batch.length - 1].end);
      for (const [step, picture] of batch.entries()) {
        const jpeg = new Blob([bytes.slice(picture.start - start, picture.end - start)], { type: "image/jpeg" });
        this.#release(this.#residuals.get(first + step));
        this.#residuals.set(first + step, { url, jpeg });
      }
      if (batch.includes(own[sampleAt(own, this.#seconds)])) this.listener.arrived();
    }
  }
}
