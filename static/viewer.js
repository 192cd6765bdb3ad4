// The page of a viewer link. Without this it reloads itself, and plays nothing.

import { fromBase64Url } from "./bytes.js";
import { usePlayer } from "./player/player.js";
import { Api } from "./shared/api.js";
import { find } from "./shared/dom.js";
import { keepCurrent } from "./shared/refresh.js";

const localTime = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {Document} page */
function showLocalTimes(page) {
  for (const time of page.querySelectorAll("time")) {
    time.textContent = localTime.format(new Date(time.dateTime));
  }
}

/** @returns {string | null} */
function keyInLink() {
  return new URLSearchParams(location.hash.slice(1)).get("k");
}

/** @returns {Promise<import("./crypto/envelope.js").MediaKey[]>} */
async function mediaKeys() {
  // A messenger may have taken the sentence's full stop for part of the link.
  const text = keyInLink()?.match(/^[\w-]{43}(?![\w-])/)?.[0];
  if (!text) {
    throw new Error("the key at the end of this link is cut short or garbled; ask for the link again");
  }
  if (!crypto.subtle) {
    throw new Error("a browser decrypts only at an https address");
  }
  return [{ id: "", bytes: fromBase64Url(text) }];
}

/** @returns {void} */
function offerPlaying() {
  document.body.classList.toggle("has-keys", keyInLink() !== null);
}

showLocalTimes(document);
keepCurrent(showLocalTimes);
usePlayer(find(document, "[data-player]"), new Api(), mediaKeys);
offerPlaying();
addEventListener("hashchange", offerPlaying);
