// The card that plays and saves a recording, for its owner, a contact, or a link with a key.

import { clock, explain, find, pause, saveAs, say, sayAll } from "../shared/dom.js";
import { Chunks } from "./chunks.js";
import { streamable } from "./containers.js";
import { canFeed, Feeder } from "./feeder.js";

/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Api } from "../shared/api.js" */

const DRAW_MS = 500;
/** How far behind the newest chunk "now" is, so that playing does not stall at once. */
const LIVE_MARGIN_S = 4;

/**
 * @param {HTMLElement} card
 * @param {string} verb
 * @param {Chunks} chunks
 * @returns {Promise<File>}
 */
function joinShowingProgress(card, verb, chunks) {
  return chunks.join((fraction) => say(find(card, "[data-progress]"), `${verb}: ${Math.floor(fraction * 100)}%`));
}

/**
 * @param {HTMLElement} card
 * @param {Chunks} chunks
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
async function play(card, chunks, signal) {
  const [first] = chunks.entries;
  const start = first?.index === 1 && (await chunks.read(first));
  if (!start) {
    throw new Error("its start is missing, or does not open with this key, so it cannot be played. “Save” gives whatever does open");
  }
  /** @type {HTMLMediaElement} */
  const media = find(card, chunks.mediaType === "video" ? "video" : "audio");
  signal.throwIfAborted();
  signal.addEventListener("abort", () => {
    URL.revokeObjectURL(media.src);
    media.removeAttribute("src");
    media.load();
    media.hidden = true;
  });
  Object.assign(media, { hidden: false, autoplay: true });
  find(card, "[data-catch-up]").onclick = () => {
    media.currentTime = Math.max(0, chunks.lengthMs / 1000 - LIVE_MARGIN_S);
    media.play().catch(() => {});
  };
  const format = streamable(start);
  if (format && canFeed(format)) {
    return new Feeder(media, chunks, format).run(signal).catch((error) => Promise.reject(media.error ? cannotPlay() : error));
  }
  media.src = URL.createObjectURL(await joinShowingProgress(card, "Decrypting", chunks));
  say(find(card, "[data-progress]"), chunks.status === "open" ? "This format cannot be followed live. Press Play again for what has arrived since." : "");
  await new Promise((_, reject) => media.addEventListener("error", () => reject(cannotPlay()), { signal }));
}

/** @returns {Error} */
function cannotPlay() {
  return new Error("this browser cannot play it. Save it, and open it with a media player");
}

/**
 * The latest position of a location trail, as it moves.
 * @param {HTMLElement} card
 * @param {Chunks} chunks
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
async function showPlace(card, chunks, signal) {
  const place = find(card, "[data-place]");
  signal.addEventListener("abort", () => (place.hidden = true));
  for (let shown = 0; !signal.aborted; await pause(DRAW_MS)) {
    const entry = chunks.entries.at(-1);
    if (entry && entry.index !== shown) {
      shown = entry.index;
      const lines = new TextDecoder().decode(await chunks.read(entry)).trim().split("\n");
      const { latitude, longitude } = await new Response(lines.at(-1)).json().catch(() => ({}));
      if (Number.isFinite(latitude) && Number.isFinite(longitude) && !signal.aborted) {
        find(place, ".figure").textContent = `${latitude.toFixed(5)}, ${longitude.toFixed(5)}`;
        find(place, "small").textContent = new Date(entry.to).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
        find(place, "a").setAttribute("href", `https://www.openstreetmap.org/?mlat=${latitude}&mlon=${longitude}#map=17/${latitude}/${longitude}`);
        place.hidden = false;
      } else if (place.hidden) {
        throw new Error("its last part holds no position that this page can read. “Save” gives the whole trail");
      }
    }
  }
}

/**
 * @param {HTMLElement} card
 * @param {Chunks} chunks
 * @returns {void}
 */
function draw(card, chunks) {
  const state = chunks.isOffline ? "The server cannot be reached" : chunks.isArriving ? "Live" : chunks.status === "complete" ? "Finished" : "Not finished";
  say(find(card, "[data-state]"), chunks.isArriving ? `${state} · ${clock(chunks.lengthMs)} so far` : state);
  find(card, "[data-catch-up]").hidden = !chunks.isArriving || !card.querySelector("[controls]:not([hidden])");
  sayAll(find(card, ".gaps"), chunks.gaps());
}

/**
 * @param {HTMLElement} card
 * @param {Api} api
 * @param {() => Promise<MediaKey[]>} mediaKeys
 * @returns {void}
 */
export function usePlayer(card, api, mediaKeys) {
  const problem = find(card, ".problem");
  const access = { api, incidentId: card.dataset.incident ?? "", path: card.dataset.player ?? "", onlyComplete: !!card.closest("[data-only-complete]") };
  let playing = new AbortController();
  /** @type {Chunks | undefined} */
  let shown;
  setInterval(() => shown && draw(card, shown), DRAW_MS);

  /** @type {(streamId: string, signal: AbortSignal, work: (chunks: Chunks) => Promise<unknown>) => Promise<void>} */
  const withStream = async (streamId, signal, work) => {
    say(problem, "");
    try {
      const chunks = new Chunks({ ...access, keys: await mediaKeys() }, streamId, signal);
      await chunks.refresh();
      signal.throwIfAborted();
      card.hidden = false;
      card.focus();
      await work(chunks);
    } catch (error) {
      if (!signal.aborted) {
        say(problem, explain(error));
        card.hidden = false;
        card.focus();
      }
    }
  };

  // On the document, since the list of recordings is replaced as it changes.
  document.addEventListener("click", ({ target }) => {
    const { play: toPlay, save: toSave } = /** @type {Element} */ (target).closest("button")?.dataset ?? {};
    if (toPlay) {
      playing.abort();
      const { signal } = (playing = new AbortController());
      say(find(card, "[data-progress]"), "");
      withStream(toPlay, signal, (chunks) => {
        draw(card, (shown = chunks));
        return Promise.all([chunks.follow(), (chunks.mediaType === "location" ? showPlace : play)(card, chunks, signal)]);
      });
    } else if (toSave) {
      withStream(toSave, new AbortController().signal, async (chunks) => {
        const file = await joinShowingProgress(card, "Decrypting, to save it", chunks);
        saveAs(file, file.name);
        say(find(card, "[data-progress]"), [`Saved as ${file.name}, which is not encrypted.`, ...chunks.gaps()].join(" "));
      });
    }
  });
}
