// Entry point for a viewer link's page. Without JavaScript, the page reloads itself periodically
// and cannot play recordings.

import { fromBase64Url } from "./bytes.js";
import { initExport } from "./export/export.js";
import { initPlayer } from "./player/player.js";
import { initPosition } from "./player/position.js";
import { Api } from "./shared/api.js";
import { find, findAll } from "./shared/dom.js";
import { showLocalTimes } from "./shared/local_time.js";
import { startAutoRefresh } from "./shared/refresh.js";

/** @returns {string | null} */
function keyInLink() {
  return new URLSearchParams(location.hash.slice(1)).get("k");
}

/** @returns {Promise<import("./crypto/envelope.js").MediaKey[]>} */
async function mediaKeys() {
  // Ignore trailing punctuation, which a messaging app may have included in the link.
  const text = keyInLink()?.match(/^[\w-]{43}(?![\w-])/)?.[0];
  if (!text) {
    throw new Error("the key at the end of this link is cut short or garbled; ask for the link again");
  }
  if (!crypto.subtle) {
    throw new Error("the browser requires HTTPS for decryption");
  }
  return [{ id: "", bytes: fromBase64Url(text) }];
}

/** @returns {void} */
function togglePlaybackControls() {
  document.body.classList.toggle("has-keys", keyInLink() !== null);
}

const [player, api] = [find(document, "[data-player]"), new Api()];
showLocalTimes(document);
startAutoRefresh();
initPlayer(player, api, mediaKeys);
initPosition(player, api, mediaKeys, () => mediaKeys().catch(() => []));
findAll(document, "[data-export]").forEach((card) => initExport(card, api, mediaKeys));
togglePlaybackControls();
addEventListener("hashchange", togglePlaybackControls);
