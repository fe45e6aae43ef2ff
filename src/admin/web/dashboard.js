// Keeps the parts of the dashboard up to date.

import { showAudience } from "./audience.js";
import { pause, show, write } from "./page.js";
import { showQueue } from "./queue.js";
import { showSite } from "./site.js";
import { listTitles } from "./stock.js";
import { showTrends } from "./trends.js";

for (let second = 0; ; second++) {
  try {
    if (!document.hidden) {
      const lists = second % 3 === 0 ? [showAudience(), showQueue(), listTitles(true)] : [];
      await Promise.all([showSite(), showTrends(), ...lists]);
    }
    show("fault", false);
  } catch (error) {
    write("fault", `strata is not responding: ${error instanceof Error ? error.message : error}`);
    show("fault", true);
  }
  await pause(1000);
}
