// Fetches an FGS stream's JPEG pictures a little ahead of the viewer, and decodes them just in time.

import { PEEK, headerLength, pictures } from "./movie.js";
import { ask, pause } from "./page.js";

/** In frames: what one request asks for, what is kept ahead, and what is decoded ahead. */
const [BATCH, AHEAD, DECODED] = [16, 96, 4];

/** The browser's own requests for the base layer are another viewing, which needs less of the link. */
const SESSION = `player-${Math.random().toString(36).slice(2)}`;

/** @typedef {{ url: string, jpeg: Blob, bitmap?: Promise<ImageBitmap> }} Residual */

/** The stream has moved to the URL in the message. */
class Moved extends Error {}

export class Bitplanes {
  /** @type {import("./movie.js").Picture[]} */
  #pictures = [];
  /** By frame. Those of an earlier rate serve until they are replaced. @type {Map<number, Residual>} */
  #residuals = new Map();
  #following = new AbortController();
  #seconds = 0;

  /**
   * @param {object} listener
   * @param {(url: string, size: number) => void} listener.opened This is the stream that the link allows.
   * @param {() => void} listener.arrived The picture on the screen has new bitplanes.
   */
  constructor(listener) {
    this.listener = listener;
  }

  /**
   * The frame that is shown at the viewer's position.
   * @returns {number}
   */
  #frame() {
    let [low, high] = [0, this.#pictures.length];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      // Browsers round a frame's time.
      if (this.#pictures[middle].time <= this.#seconds + 0.002) low = middle;
      else high = middle;
    }
    return low;
  }

  /**
   * The next frames, around the end of the title too, since it plays in a loop.
   * @param {number} count
   * @returns {number[]}
   */
  #next(count) {
    const [first, all] = [this.#frame(), this.#pictures.length];
    return Array.from({ length: Math.min(count, all) }, (_, step) => (first + step) % all);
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

  stop() {
    this.#following.abort();
  }

  /**
   * Keeps the pictures of `url` coming until it is stopped or called again.
   * @param {string} url
   * @returns {Promise<void>}
   */
  async follow(url) {
    this.stop();
    const { signal } = (this.#following = new AbortController());
    try {
      await this.#fetchAll(url, signal);
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof Moved)) throw error;
      await this.follow(error.message);
    }
  }

  /**
   * @param {string} url
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #fetchAll(url, signal) {
    /** @type {string | null} */
    let tag = null;
    let size = 0;
    /** @type {(start: number, end: number) => Promise<ArrayBuffer>} */
    const read = async (start, end) => {
      const headers = { Range: `bytes=${start}-${end - 1}`, "X-Playback-Session-Id": SESSION };
      const response = await ask(url, { headers, signal });
      if (response.redirected) throw new Moved(response.url);
      tag ??= response.headers.get("etag");
      if (tag !== response.headers.get("etag")) throw new Error("the title has changed; reload the page");
      size = Number(response.headers.get("content-range")?.split("/")[1]);
      return response.arrayBuffer();
    };
    const own = pictures(await read(0, headerLength(await read(0, PEEK))));
    signal.throwIfAborted();
    this.#pictures = own;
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
      signal.throwIfAborted();
      for (const [step, picture] of batch.entries()) {
        const jpeg = new Blob([bytes.slice(picture.start - start, picture.end - start)], { type: "image/jpeg" });
        this.#release(this.#residuals.get(first + step));
        this.#residuals.set(first + step, { url, jpeg });
      }
      if (batch.includes(own[this.#frame()])) this.listener.arrived();
    }
  }
}
