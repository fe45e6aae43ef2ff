// Fetches the groups of an MC-FGS stream a little ahead of the viewer, and has workers decode them.

import { Follower } from "./follower.js";
import { decoderConfig, sampleAt, track, upcoming } from "./movie.js";
import { pause } from "./page.js";

/** Groups are decoded from the viewer's own on, for at least so many seconds. */
const AHEAD = 4;

/** One core is left to the video. */
const WORKERS = Math.min(Math.max(navigator.hardwareConcurrency - 1, 1), 3);

/**
 * @typedef {import("./movie.js").Sample} Sample
 * @typedef {import("./group-worker.js").Order} Order
 * @typedef {{ url: string, pictures: Uint8Array }} Decoded
 */

/** A worker, which decodes one group at a time. */
class Decoder {
  #worker = new Worker(new URL("group-worker.js", import.meta.url), { type: "module" });
  /** @type {Promise<unknown>} */
  idle = Promise.resolve();

  /**
   * @param {Order} order
   * @returns {Promise<Uint8Array>}
   */
  decode(order) {
    const answer = () =>
      new Promise((resolve, reject) => {
        this.#worker.onmessage = ({ data }) => (typeof data === "string" ? reject(new Error(data)) : resolve(data));
        this.#worker.onerror = () => reject(new Error("this browser cannot run the MC-FGS decoder"));
        this.#worker.postMessage(order, [order.bytes]);
      });
    const decoded = this.idle.then(answer);
    this.idle = decoded.catch(() => {});
    return decoded;
  }
}

export class Groups {
  follower = new Follower((stream) => this.#fetchAll(stream));
  #decoders = Array.from({ length: WORKERS }, () => new Decoder());
  /** @type {Sample[]} */
  #frames = [];
  /** @type {Sample[]} */
  #groups = [];
  /** By group. Those of an earlier rate serve until they are replaced. @type {Map<number, Decoded>} */
  #decoded = new Map();
  #seconds = 0;

  /** @param {import("./follower.js").Listener} listener */
  constructor(listener) {
    this.listener = listener;
  }

  /** @returns {number[]} */
  #next() {
    const [own, last] = [this.#seconds, this.#seconds + AHEAD].map((seconds) => sampleAt(this.#groups, seconds));
    return upcoming(this.#groups, this.#seconds, Math.max(last - own + 1, 3));
  }

  /**
   * The first frame of a group, and the first after it.
   * @param {number} group
   * @returns {number[]}
   */
  #span(group) {
    return [this.#groups[group], this.#groups[group + 1]].map((own) =>
      own ? sampleAt(this.#frames, own.time) : this.#frames.length,
    );
  }

  /**
   * Moves on to the frame at `seconds`, and gives its picture in I420 if that has been decoded.
   * @param {number} seconds
   * @returns {Uint8Array | undefined}
   */
  at(seconds) {
    this.#seconds = seconds;
    const next = this.#next();
    for (const group of this.#decoded.keys()) if (!next.includes(group)) this.#decoded.delete(group);
    const pictures = this.#decoded.get(next[0])?.pictures;
    if (!pictures) return undefined;
    // Frames all last as long, so the one that is shown at a moment has the number of the one that is decoded then.
    const [first, end] = this.#span(next[0]);
    const [length, frame] = [pictures.length / (end - first), sampleAt(this.#frames, seconds) - first];
    return pictures.subarray(frame * length, (frame + 1) * length);
  }

  /**
   * @param {import("./follower.js").Stream} stream
   * @returns {Promise<void>}
   */
  async #fetchAll({ url, size, header, read, signal }) {
    const [base, enhancement] = [track(header, "avc1"), track(header, "mcfg")];
    const [frames, groups] = ([this.#frames, this.#groups] = [base?.samples ?? [], enhancement?.samples ?? []]);
    this.listener.opened(url, size);
    if (!base || !enhancement) return this.listener.arrived();
    if (!("VideoDecoder" in window)) {
      throw new Error("only the base layer is shown: browsers decode MC-FGS only on pages from localhost or over HTTPS");
    }

    const [config, underWay] = [decoderConfig(base.entry), new Set()];
    /** @type {(decoder: Decoder, group: number) => Promise<void>} */
    const decode = async (decoder, group) => {
      const samples = [...frames.slice(...this.#span(group)), groups[group]];
      // Each range goes on where the last one stopped, so that the proxy reads ahead.
      const start = groups[group - 1]?.end ?? frames[0].start;
      const bytes = await read(start, groups[group].end);
      const spans = samples.map((sample) => [sample.start - start, sample.end - start]);
      const pictures = await decoder.decode({ config, bytes, spans });
      signal.throwIfAborted();
      this.#decoded.set(group, { url, pictures });
      if (group === this.#next()[0]) this.listener.arrived();
    };
    /** @type {(decoder: Decoder) => Promise<void>} */
    const keepBusy = async (decoder) => {
      for (;;) {
        await decoder.idle;
        signal.throwIfAborted();
        const group = this.#next().find((own) => this.#decoded.get(own)?.url !== url && !underWay.has(own));
        if (group === undefined) {
          await pause(50);
          continue;
        }
        underWay.add(group);
        await decode(decoder, group);
        underWay.delete(group);
      }
    };
    await Promise.all(this.#decoders.map(keepBusy));
  }
}
