// Draws the video's frames on a canvas, with what their FGS bitplanes add.

import { contextOf } from "./page.js";

/** Video has 219 steps from black to white, where JPEG and the canvas have 255. */
const GAIN = 255 / 219;

/**
 * JPEG is always decoded by the matrix of BT.601. This redoes that by BT.709, row by row.
 * @type {number[]}
 */
const TO_BT709 = [1.0864, -0.07235, -0.01405, 0.09655, 0.84505, 0.0584, -0.01411, -0.02769, 1.0418];
const UNCHANGED = [1, 0, 0, 0, 1, 0, 0, 0, 1];

export class Screen {
  /** The share of the width, from the left, that shows the base layer alone. */
  split = 0;
  #isBusy = false;
  #isStale = false;
  #scratch = contextOf(document.createElement("canvas"), { willReadFrequently: true });

  /**
   * @param {HTMLVideoElement} video
   * @param {HTMLCanvasElement} canvas
   * @param {(seconds: number) => Promise<ImageBitmap> | Uint8Array | undefined} enhancementAt A residual, or a whole picture.
   */
  constructor(video, canvas, enhancementAt) {
    this.video = video;
    this.context = contextOf(canvas, { willReadFrequently: true });
    this.enhancementAt = enhancementAt;
    const onFrame = () => {
      video.requestVideoFrameCallback(onFrame);
      this.draw();
    };
    video.requestVideoFrameCallback(onFrame);
    for (const event of ["loadeddata", "seeked", "pause"]) video.addEventListener(event, () => this.draw());
  }

  /**
   * Draws the newest frame. A slow machine leaves some out.
   * @returns {Promise<void>}
   */
  async draw() {
    this.#isStale = true;
    if (this.#isBusy) return;
    this.#isBusy = true;
    try {
      while (this.#isStale && this.video.readyState >= this.video.HAVE_CURRENT_DATA && !this.video.seeking) {
        this.#isStale = false;
        await this.#drawFrame();
      }
    } finally {
      this.#isBusy = false;
    }
  }

  /** @returns {Promise<void>} */
  async #drawFrame() {
    // Unlike the element, a frame holds still, and knows its own time.
    const frame = new VideoFrame(this.video);
    try {
      const enhancement = await this.enhancementAt(frame.timestamp / 1e6);
      this.context.drawImage(frame, 0, 0, this.context.canvas.width, this.context.canvas.height);
      if (enhancement instanceof Uint8Array) this.#cover(frame, enhancement);
      // A residual that has been replaced meanwhile is closed, and has no width.
      else if (enhancement?.width) this.#add(enhancement, frame.colorSpace.matrix === "bt709" ? TO_BT709 : UNCHANGED);
    } finally {
      frame.close();
    }
  }

  /**
   * Draws a better picture of a `frame`, which is in I420, to the right of the split.
   * @param {VideoFrame} frame
   * @param {Uint8Array} samples
   */
  #cover({ timestamp, colorSpace }, samples) {
    const { width, height } = this.context.canvas;
    const left = Math.round(this.split * width);
    if (left >= width) return;
    const picture = new VideoFrame(samples, { format: "I420", codedWidth: width, codedHeight: height, timestamp, colorSpace });
    this.context.drawImage(picture, left, 0, width - left, height, left, 0, width - left, height);
    picture.close();
  }

  /**
   * The residual is source − base + 128 in each plane. Conversion to RGB is linear, so it can be
   * added there too.
   * @param {ImageBitmap} residual
   * @param {number[]} matrix
   */
  #add(residual, matrix) {
    const { width, height } = residual;
    const left = Math.round(this.split * width);
    if (left >= width) return;
    const scratch = this.#scratch;
    if (scratch.canvas.width !== width) Object.assign(scratch.canvas, { width, height });
    scratch.drawImage(residual, 0, 0);
    const [picture, { data: difference }] = [this.context, scratch].map((own) =>
      own.getImageData(left, 0, width - left, height),
    );
    const { data } = picture;
    const [rr, rg, rb, gr, gg, gb, br, bg, bb] = matrix.map((factor) => factor * GAIN);
    for (let at = 0; at < data.length; at += 4) {
      const red = difference[at] - 128;
      const green = difference[at + 1] - 128;
      const blue = difference[at + 2] - 128;
      data[at] += rr * red + rg * green + rb * blue;
      data[at + 1] += gr * red + gg * green + gb * blue;
      data[at + 2] += br * red + bg * green + bb * blue;
    }
    this.context.putImageData(picture, left, 0);
  }
}
