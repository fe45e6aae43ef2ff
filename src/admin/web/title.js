// A packed title as the page reaches it: its URLs, and what strata says of it.

import { ask } from "./page.js";

/**
 * @typedef {[start: number, end: number]} Span
 * @typedef {{ size: number, rate: number, width: number, height: number, frames: number, cached: Span[] }} Layer
 * @typedef {object} Info
 * @property {"temporal" | "spatial" | "fgs" | "mc-fgs"} mode
 * @property {number} seconds
 * @property {string | null} sound
 * @property {{ codec: string, language?: string, name?: string, default: boolean, rate: number }[]} audio_tracks
 * @property {{ language?: string, name?: string, default: boolean, forced: boolean, cues: number }[]} subtitles
 * @property {number} max_rate
 * @property {Layer[]} layers
 */

export class Title {
  /** @param {string} text A path or a viewer's URL in a NAME.strata folder, signed or not. */
  constructor(text) {
    const hasHost = /^https?:\/\//.test(text);
    const url = new URL(hasHost ? text : `http://strata/${text.replace(/^\/+/, "")}`);
    const folder = `${url.pathname}/`.match(/^.*\.strata\//);
    if (!folder) throw new Error(`${text} is not in a directory named NAME.strata`);
    this.folder = folder[0];
    this.name = decodeURIComponent(this.folder.slice(0, -1).replace(/^.*\//, ""));
    /** As the admin API takes it. */
    this.address = (hasHost ? url.origin : "") + this.folder;
    this.base = (hasHost ? `/watch@${url.host}` : "/watch") + this.folder;
    // Kept as they were written, since a signature covers them.
    this.parameters = url.search.slice(1).split("&").filter((own) => !/^($|(layers|rate|quality|version)=)/.test(own));
  }

  /**
   * @param {string} name
   * @param {string[]} extraParameters
   * @returns {string}
   */
  url(name, ...extraParameters) {
    const query = [...this.parameters, ...extraParameters].join("&");
    return this.base + name + (query && `?${query}`);
  }

  /** @returns {Promise<Info>} */
  async info() {
    return (await ask(this.url("info.json"))).json();
  }

  /** @returns {Promise<void>} */
  async purge() {
    await ask("/api/purge", { method: "POST", body: JSON.stringify({ title: this.address }) });
  }
}
