// Fills the dashboard's tables.

import { element, make, show, write } from "./page.js";

const MAX_ROWS = 200;

/** A cell of two lines, the second one faint. @type {(main: string, detail?: string | null, kind?: string) => HTMLElement} */
export const cell = (main, detail, kind = "") => make("td", kind, make("p", "", main), ...(detail ? [make("p", "faint", detail)] : []));

/**
 * @template T
 * @param {string} id That of the table. The note below it has `-note` added.
 * @param {T[]} items
 * @param {(item: T) => HTMLElement[]} cellsOf
 * @param {string} ifEmpty
 */
export function fill(id, items, cellsOf, ifEmpty) {
  const body = element(id, HTMLTableElement).tBodies[0];
  items.slice(0, MAX_ROWS).forEach((item, index) => {
    const row = body.rows[index] ?? body.insertRow();
    // A cell that has not changed stays, and with it the focus or a selection of its text.
    cellsOf(item).forEach((next, column) => {
      const old = row.cells[column];
      if (!old) row.append(next);
      else if (!old.isEqualNode(next)) old.replaceWith(next);
    });
  });
  while (body.rows.length > items.length) body.deleteRow(-1);
  show(id, items.length > 0);
  write(`${id}-note`, items.length > MAX_ROWS ? `And ${items.length - MAX_ROWS} more.` : items.length ? "" : ifEmpty);
}
