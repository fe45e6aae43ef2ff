// Reads one stream at a time by byte ranges, and follows it when the link lowers its rate.

import { PEEK, headerLength } from "./movie.js";
import { ask } from "./page.js";

/** The browser's own requests for the base layer are another viewing, which needs less of the link. */
const SESSION = `player-${Math.random().toString(36).slice(2)}`;

/**
 * @typedef {object} Stream
 * @property {string} url
 * @property {number} size
 * @property {ArrayBuffer} header Its boxes up to the media data.
 * @property {(start: number, end: number) => Promise<ArrayBuffer>} read
 * @property {AbortSignal} signal
 *
 * @typedef {object} Listener
 * @property {(url: string, size: number) => void} opened This is the stream that the link allows.
 * @property {() => void} arrived The picture on the screen has new bitplanes.
 */

/** The stream has moved to the URL in the message. */
class Moved extends Error {}

/**
 * @param {string} url
 * @param {AbortSignal} signal
 * @returns {Promise<Stream>}
 */
async function open(url, signal) {
  /** @type {string | null} */
  let tag = null;
  let size = 0;
  /** @type {Stream["read"]} */
  const read = async (start, end) => {
    const headers = { Range: `bytes=${start}-${end - 1}`, "X-Playback-Session-Id": SESSION };
    const response = await ask(url, { headers, signal });
    if (response.redirected) throw new Moved(response.url);
    tag ??= response.headers.get("etag");
    if (tag !== response.headers.get("etag")) throw new Error("the title has changed; reload the page");
    size = Number(response.headers.get("content-range")?.split("/")[1]);
    const bytes = await response.arrayBuffer();
    signal.throwIfAborted();
    return bytes;
  };
  const header = await read(0, headerLength(await read(0, PEEK)));
  return { url, size, header, read, signal };
}

export class Follower {
  #following = new AbortController();

  /** @param {(stream: Stream) => Promise<void>} consume */
  constructor(consume) {
    this.consume = consume;
  }

  stop() {
    this.#following.abort();
  }

  /**
   * Has the stream at `url` consumed, until this is stopped or called again.
   * @param {string} url
   * @returns {Promise<void>}
   */
  async follow(url) {
    this.stop();
    const { signal } = (this.#following = new AbortController());
    try {
      await this.consume(await open(url, signal));
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof Moved)) throw error;
      await this.follow(error.message);
    }
  }
}
