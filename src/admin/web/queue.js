// The dashboard's table of titles that wait to be warmed.

import { element, formatSize, make, post, readable, report, show, write } from "./page.js";
import { cell, fill } from "./table.js";

/** @typedef {{ url: string, state: string, pin: boolean, error: string | null, progress: { read: number, total: number | null } | null }} Order */

/** @type {(order: Order) => HTMLElement[]} */
function cellsOf({ url, state, pin, error, progress }) {
  const done = progress && `${formatSize(progress.read)}${progress.total ? ` of ${formatSize(progress.total)}` : ""}`;
  const button = Object.assign(make("button", "", "Cancel"), { value: url });
  return [cell(readable(url), pin ? "to be pinned" : ""), cell(state, done ?? error), make("td", "brief", button)];
}

export async function showQueue() {
  /** @type {{ queue: Order[] }} */
  const { queue } = await report("warming");
  show("queue-card", queue.length > 0);
  fill("queue", queue, cellsOf, "");
}

element("queue", HTMLElement).addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLButtonElement)) return;
  post("warming/cancel", { url: target.value }).then(showQueue, (error) => write("queue-note", `That failed: ${error.message}`));
});
