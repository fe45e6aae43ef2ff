// @ts-check
// Runs in a viewer's page: starts a player with its default settings, and reads the video element.

// A block, so that no name here meets one of the players' own.
{
  /** Milliseconds between readings. */
  const INTERVAL = 250;

  const video = /** @type {HTMLVideoElement} */ (document.querySelector("video"));

  /** @type {import("./drive.mjs").Log} */
  const log = { arrived: 0, readings: [] };

  // With only a loopback interface Chromium says that it is offline, and players then wait to retry.
  Object.defineProperty(navigator, "onLine", { value: true });

  // A busy machine drops a frame now and then. At four frames a second, two make Shaka ban its rung.
  video.getVideoPlaybackQuality = () => ({ creationTime: 0, corruptedVideoFrames: 0, droppedVideoFrames: 0, totalVideoFrames: 0 });

  /** @param {TimeRanges} ranges */
  const spans = (ranges) => Array.from({ length: ranges.length }, (_, index) => [ranges.start(index), ranges.end(index)]);

  const read = () => {
    if (log.error) return;
    const now = video.currentTime;
    const ahead = spans(video.buffered).find(([start, end]) => start <= now && now <= end);
    log.readings.push({
      at: Date.now(),
      // Not the position, which also advances when a player jumps over a gap.
      played: spans(video.played).reduce((sum, [start, end]) => sum + end - start, 0),
      height: video.videoHeight,
      buffer: ahead ? ahead[1] - now : 0,
    });
  };

  /**
   * Ends the viewing, as a site does when it shows its error page.
   * @param {string} error
   * @param {() => void} stop
   */
  const fail = (error, stop) => {
    if (log.error) return;
    read();
    log.error = error;
    // Not from inside the player's own event.
    setTimeout(stop);
  };

  /** @type {Record<string, (url: string) => void>} */
  const players = {
    "hls.js"(url) {
      const hls = new window.Hls();
      hls.on(window.Hls.Events.ERROR, (/** @type {string} */ _, /** @type {{ fatal: boolean, details: string }} */ error) => {
        if (error.fatal) fail(error.details, () => hls.destroy());
      });
      hls.loadSource(url);
      hls.attachMedia(video);
      start();
    },

    "dash.js"(url) {
      const player = window.dashjs.MediaPlayer().create();
      // It reports a download only when its retries are used up.
      player.on(window.dashjs.MediaPlayer.events.ERROR, (/** @type {{ error: { code: number, message: string } }} */ { error }) => {
        fail(`${error.code}: ${error.message}`, () => player.destroy());
      });
      player.initialize(video, url, true);
    },

    shaka(url) {
      window.shaka.polyfill.installAll();
      const player = new window.shaka.Player();
      const giveUp = (/** @type {{ code: number }} */ error) => fail(`Shaka error ${error.code}`, () => player.destroy());
      player.addEventListener("error", (/** @type {{ detail: { code: number, severity: number } }} */ { detail }) => {
        if (detail.severity === window.shaka.util.Error.Severity.CRITICAL) giveUp(detail);
      });
      player
        .attach(video)
        .then(() => player.load(url))
        .then(start, giveUp);
    },

    "chromium-mp4"(url) {
      video.onerror = () => fail(`${video.error?.code}: ${video.error?.message}`, () => video.pause());
      video.src = url;
      start();
    },
  };

  /** Presses play. If that fails, the player reports why. */
  const start = () => void video.play().catch(() => {});

  window.viewer = {
    arrive(player, url) {
      log.arrived = Date.now();
      setInterval(read, INTERVAL);
      players[player](url);
    },
    leave() {
      read();
      return log;
    },
  };
}
