// The player page: a rate slider, the picture at that rate, and a map of the cache.

import { Bitplanes } from "./bitplanes.js";
import { drawMap, layersAt, tally } from "./cache-map.js";
import { Groups } from "./groups.js";
import { ask, element, formatRate, formatSize, formatTime, pause, show, write } from "./page.js";
import { Screen } from "./screen.js";
import { Title } from "./title.js";

/** @typedef {import("./title.js").Info} Info */

/** The stops of the slider for FGS. The first is the base layer, and the rest are evenly spaced ratios. */
const STOPS = 100;

const ABOUT = {
  "mc-fgs": "Motion-compensated fine-grained scalability. The proxy cuts one stored copy to any bitrate without decoding it, and this page adds the bitplanes to an H.264 base. Drag across the video to compare.",
  fgs: "Fine-grained scalability with a JPEG image for each frame, which takes far more bits than motion compensation. The proxy cuts one stored copy to any bitrate without decoding it. Drag across the video to compare.",
  spatial: "Spatial layers. Each VP9 layer doubles the resolution, and is predicted from the one below. Any player can play any number of them.",
  temporal: "Temporal layers. They are the source's own frames, so fewer layers give the same video at a lower frame rate.",
};

const video = element("video", HTMLVideoElement);
const [slider, seek, split] = ["rate", "seek", "split"].map((id) => element(id, HTMLInputElement));

/** @param {unknown} error */
function report(error) {
  write("fault", error instanceof Error ? error.message : String(error));
  show("fault", true);
}

class Player {
  /** The rate that the slider asks for, and that of the stream which plays. */
  asked = 0;
  served = 0;
  /** Counts the choices of a rate, so that one which has been overtaken can tell. */
  #choices = 0;

  /**
   * @param {Title} title
   * @param {Info} info
   */
  constructor(title, info) {
    this.title = title;
    this.before = this.now = info;
    this.isFgs = info.mode.endsWith("fgs");
    this.bitplanes = new (info.mode === "mc-fgs" ? Groups : Bitplanes)({
      opened: (url, size) => this.#announce(url, (size * 8) / info.seconds),
      arrived: () => this.screen.draw().catch(report),
    });
    const [canvas, { width, height }] = [element("picture", HTMLCanvasElement), info.layers[info.layers.length - 1]];
    Object.assign(canvas, { width, height });
    /** @type {Screen} */
    this.screen = new Screen(video, canvas, (seconds) => this.bitplanes.at(seconds));
    // A temporal title may be turned on its side, or have pixels that are not square.
    video.onloadedmetadata = () => {
      const [width, height] = [video.videoWidth, video.videoHeight];
      if (info.mode === "temporal" && canvas.width !== width) Object.assign(canvas, { width, height });
    };
  }

  /**
   * The parameter for the slider's position, and its rate.
   * @returns {[string, number]}
   */
  #qualityParameter() {
    const [{ layers, max_rate: most }, stop] = [this.now, slider.valueAsNumber];
    if (!this.isFgs || stop === 0) return [`layers=${stop + 1}`, layers[stop].rate];
    const rate = Math.round(layers[1].rate * (most / layers[1].rate) ** ((stop - 1) / (STOPS - 1)));
    return [`rate=${rate}`, rate];
  }

  /**
   * @param {string} url
   * @param {number} rate
   */
  #announce(url, rate) {
    this.served = rate;
    const [{ layers, seconds }, count] = [this.now, layersAt(this.now, rate)];
    const { width, height, frames } = layers[count - 1];
    const slices = count > 1 ? `${count - 1} of ${layers.length - 1} slices` : "base layer";
    write("served", formatRate(rate));
    write("enhanced", count > 1 ? "With bitplanes" : "No bitplanes");
    write("layers", this.isFgs ? slices : `${width}×${height}, ${Math.round(frames / seconds)} fps`);
    write("url", this.title.name + url.slice(url.indexOf("/stream.mp4")));
    const isLowered = url !== this.title.url("stream.mp4", this.#qualityParameter()[0]) && rate < 0.98 * this.asked;
    write("notice", isLowered ? `The link has no room for ${formatRate(this.asked)}. This is the highest bitrate that fits.` : "");
    slider.ariaValueText = formatRate(rate);
  }

  /**
   * Turns the video to `url`, at the same moment of the title.
   * @param {string} url
   */
  #load(url) {
    const [position, isPlaying] = [video.currentTime, !video.paused || !video.src];
    video.src = url;
    video.currentTime = position;
    // A browser may refuse to start by itself, which leaves the button.
    if (isPlaying) video.play().catch(() => {});
  }

  /**
   * Plays the stream that the slider asks for.
   * @returns {Promise<void>}
   */
  async choose() {
    const choice = (this.#choices += 1);
    const [parameter, rate] = this.#qualityParameter();
    const [url, info] = [this.title.url("stream.mp4", parameter), await this.title.info()];
    if (choice !== this.#choices) return;
    [this.before, this.now, this.asked] = [info, info, rate];
    show("fault", false);
    if (this.isFgs) {
      if (!video.src || video.error) this.#load(this.title.url("stream.mp4", "layers=1"));
      return this.bitplanes.follower.follow(url);
    }
    // A video element does not tell where it was redirected to, nor why it was refused.
    const response = await ask(url);
    await response.body?.cancel();
    if (choice !== this.#choices) return;
    const granted = Number(new URL(response.url).searchParams.get("layers"));
    this.#announce(response.url, info.layers[granted - 1].rate);
    this.#load(response.url);
  }

  /** @returns {Promise<void>} */
  async purge() {
    this.bitplanes.follower.stop();
    await this.title.purge();
    await this.choose();
  }

  /** @returns {Promise<void>} */
  async poll() {
    const choice = this.#choices;
    const [info, link] = await Promise.all([this.title.info(), ask("/api/link").then((reply) => reply.json())]);
    if (choice === this.#choices) this.now = info;
    const use = link.capacity ? `Link: ${formatRate(link.reserved)} of ${formatRate(link.capacity)} reserved.` : "";
    write("link", `Each band is a layer, from start to end. ${use}`);
  }

  paint() {
    const { before, now, served: rate } = this;
    const scene = { before, now, rate, position: video.currentTime / now.seconds };
    drawMap(element("map", HTMLCanvasElement), scene);
    const { cache, link, origin } = tally(scene);
    write("from-cache", formatSize(cache));
    write("from-link", formatSize(link));
    write("at-origin", formatSize(origin));
    write("clock", `${formatTime(video.currentTime)} / ${formatTime(now.seconds)}`);
    write("play", video.paused ? "Play" : "Pause");
    write("sound", video.muted ? "Unmute" : "Mute");
    seek.valueAsNumber = video.currentTime;
  }
}

/** @param {Player} player */
function wire(player) {
  const { mode, layers, seconds, sound, max_rate: most } = player.now;
  Object.assign(slider, player.isFgs ? { max: STOPS, value: STOPS / 2 } : { max: layers.length - 1, value: 0 });
  seek.max = String(seconds);
  write("about", ABOUT[mode]);
  write("lowest", formatRate(layers[0].rate));
  write("highest", formatRate(most));
  show("compare", player.isFgs);
  show("sound", sound !== null);
  show("player", true);

  // While the slider is on its way, the rates that it passes are not fetched.
  let timer = 0;
  slider.oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => player.choose().catch(report), 80);
  };
  const compare = () => {
    element("compare", HTMLElement).style.setProperty("--split", `${split.value}%`);
    player.screen.split = split.valueAsNumber / 100;
    player.screen.draw().catch(report);
  };
  split.oninput = compare;
  compare();
  seek.oninput = () => (video.currentTime = seek.valueAsNumber);
  element("play", HTMLElement).onclick = () => (video.paused ? video.play().catch(report) : video.pause());
  element("sound", HTMLElement).onclick = () => (video.muted = !video.muted);
  element("purge", HTMLElement).onclick = () => player.purge().catch(report);
  video.onerror = () => report(`this browser cannot play the stream: ${video.error?.message}`);
}

/**
 * @param {string[]} folders
 * @param {string | undefined} current
 */
function listTitles(folders, current) {
  const links = folders.map((folder) => {
    const link = document.createElement("a");
    link.href = `?${new URLSearchParams({ title: folder })}`;
    link.textContent = new Title(folder).name;
    link.ariaCurrent = folder === current ? "page" : null;
    return link;
  });
  element("titles", HTMLElement).replaceChildren(...links);
}

/** @returns {Promise<void>} */
async function main() {
  /** @type {string[]} */
  const known = await (await ask("/api/packed")).json();
  const wanted = new URLSearchParams(location.search).get("title")?.trim() ?? known[0];
  listTitles(known.slice(0, 12), undefined);
  if (!wanted) return show("welcome", true);
  const title = new Title(wanted);
  const player = new Player(title, await title.info());
  listTitles([...new Set([...known.slice(0, 12), title.folder])], title.folder);
  document.title = `${title.name} · strata`;
  wire(player);
  player.choose().catch(report);
  setInterval(() => player.paint(), 50);
  for (;;) {
    if (!document.hidden) await player.poll().catch(report);
    await pause(250);
  }
}

main().catch(report);
