// @ts-check
// A viewer in mpv, which plays in real time with no output and is read through its JSON interface.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer, request as send } from "node:http";
import { createInterface } from "node:readline";

/** @import { AddressInfo, Socket } from "node:net" */
/** @import { Log, Order, Request, Viewer } from "./drive.mjs" */

/** Milliseconds between readings. */
const INTERVAL = 250;

// Without --ytdl=no, it would hand an address that fails to another program.
const FLAGS = "--no-config --no-terminal --idle --vo=null --ao=null --ytdl=no --input-ipc-client=fd://3";

/**
 * Starts mpv with nothing to play yet.
 * @param {Order} order
 * @returns {Promise<Viewer>}
 */
export async function prepareMpv(order) {
  const url = new URL(order.url);
  const relay = await startRelay(url);
  const mpv = spawn("mpv", [...FLAGS.split(" "), `--user-agent=${order.userAgent}`], { stdio: ["ignore", "ignore", "inherit", "pipe"] });
  process.setMaxListeners(0).on("exit", () => mpv.kill("SIGKILL"));
  const socket = /** @type {Socket} */ (mpv.stdio[3]);
  const command = (/** @type {(string | number)[]} */ ...words) => socket.write(`${JSON.stringify({ command: words })}\n`);

  /** @type {Log} */
  const log = { arrived: 0, readings: [] };
  /** @type {Record<string, any>} */
  const properties = { "paused-for-cache": false, height: 0, "demuxer-cache-duration": 0 };
  let hasStarted = false;

  // Its position moves a whole frame at a time, which is too coarse, so playing time is added up.
  const read = () => {
    if (log.error) return;
    const [at, last] = [Date.now(), log.readings.at(-1)];
    const isPlaying = hasStarted && !properties["paused-for-cache"];
    const played = last ? last.played + (isPlaying ? (at - last.at) / 1000 : 0) : 0;
    log.readings.push({ at, played, height: properties.height, buffer: properties["demuxer-cache-duration"] });
  };

  const lines = createInterface({ input: socket }).on("line", (line) => {
    const message = JSON.parse(line);
    if (message.event === "property-change" && message.data !== undefined) {
      if (message.name === "paused-for-cache") read();
      properties[message.name] = message.data;
    } else if (message.event === "playback-restart") {
      read();
      hasStarted = true;
    } else if (message.event === "end-file") {
      // Titles outlast the run, so any end is a failure.
      read();
      log.error ??= message.file_error ?? message.reason;
    }
  });
  Object.keys(properties).forEach((name, index) => command("observe_property", index + 1, name));
  await once(lines, "line");

  /** @type {NodeJS.Timeout | undefined} */
  let timer;
  return {
    async arrive() {
      log.arrived = Date.now();
      timer = setInterval(read, INTERVAL);
      command("loadfile", `http://127.0.0.1:${relay.port}${url.pathname}`);
    },
    async leave() {
      clearInterval(timer);
      read();
      if (mpv.exitCode !== null || mpv.signalCode !== null) throw new Error("mpv ended by itself");
      const seen = structuredClone({ ...log, requests: relay.requests });
      mpv.kill("SIGKILL");
      await once(mpv, "exit");
      relay.server.close();
      return seen;
    },
  };
}

/**
 * Passes requests on to the cache and records them, since mpv does not tell of its own.
 * @param {URL} cache
 */
async function startRelay(cache) {
  /** @type {Request[]} */
  const requests = [];
  const server = createServer((incoming, outgoing) => {
    const { method, headers, url: path = "/" } = incoming;
    /** @type {Request} */
    const record = { at: Date.now(), path, range: headers.range, bytes: 0, outcome: "open" };
    requests.push(record);
    const breakOff = () => {
      if (record.outcome === "open") record.outcome = "failed";
      outgoing.destroy();
    };

    const onward = send({ host: cache.hostname, port: cache.port, method, path, headers: { ...headers, host: cache.host } }, (response) => {
      record.answered = Date.now();
      record.status = response.statusCode;
      outgoing.writeHead(response.statusCode ?? 502, response.headers).flushHeaders();
      response.on("data", (chunk) => (record.bytes += chunk.length));
      response.on("error", breakOff).pipe(outgoing);
    });
    onward.on("error", breakOff).end();
    outgoing.on("close", () => {
      record.ended = Date.now();
      if (record.outcome === "open") record.outcome = outgoing.writableFinished ? "complete" : "aborted";
      if (record.outcome === "aborted") onward.destroy();
    });
  });
  // An idle connection stays open, as it would to the cache itself.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { server, requests, port: /** @type {AddressInfo} */ (server.address()).port };
}
