// The player card, which plays and saves a recording for its owner, a contact, or the holder of a
// link that includes the key.

import { errorMessage, find, formatDuration, saveAs, setListItems, setText } from "../shared/dom.js";
import { accessOf, Chunks } from "./chunks.js";
import { streamable } from "./containers.js";
import { canFeed, Feeder } from "./feeder.js";
import { WholeFile } from "./whole_file.js";

/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Api } from "../shared/api.js" */

const RENDER_INTERVAL_MS = 500;
/** "Jump to now" stays this far behind the newest chunk, so that playback does not stall. */
const LIVE_MARGIN_S = 4;

/**
 * @param {HTMLElement} card
 * @param {string} verb
 * @returns {(fraction: number) => void}
 */
function progressIn(card, verb) {
  return (fraction) => setText(find(card, "[data-progress]"), fraction < 1 ? `${verb}: ${Math.floor(fraction * 100)}%` : "");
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
    throw new Error("the start of the recording is missing or does not open with this key, so it cannot be played. “Save” gives you the parts that can be decrypted");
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
  media.hidden = false;
  find(card, "[data-catch-up]").onclick = () => {
    media.currentTime = Math.max(0, chunks.lengthMs / 1000 - LIVE_MARGIN_S);
    media.play().catch(() => {});
  };
  const format = streamable(start);
  if (format && canFeed(format)) {
    // Whatever stops the streaming, the browser may still play the same bytes as a file.
    await new Feeder(media, chunks, format).run(signal).catch(() => {});
  }
  await new WholeFile(media, chunks, format, progressIn(card, "Decrypting")).run(signal);
}

/**
 * @param {HTMLElement} card
 * @param {Chunks} chunks
 * @returns {void}
 */
function render(card, chunks) {
  const state = chunks.isOffline ? "The server cannot be reached" : chunks.isReceiving ? "Live" : chunks.status === "complete" ? "Finished" : "Interrupted";
  setText(find(card, "[data-state]"), chunks.isReceiving ? `${state} · ${formatDuration(chunks.lengthMs)} so far` : state);
  find(card, "[data-catch-up]").hidden = !chunks.isReceiving || !card.querySelector("[controls]:not([hidden])");
  setListItems(find(card, ".gaps"), chunks.gaps());
}

/**
 * @param {HTMLElement} card
 * @param {Api} api
 * @param {() => Promise<MediaKey[]>} mediaKeys
 * @returns {void}
 */
export function initPlayer(card, api, mediaKeys) {
  const problem = find(card, ".problem");
  let playing = new AbortController();
  /** @type {Chunks | undefined} */
  let shown;
  setInterval(() => shown && render(card, shown), RENDER_INTERVAL_MS);

  /** @type {(streamId: string, signal: AbortSignal, work: (chunks: Chunks) => Promise<unknown>) => Promise<void>} */
  const withStream = async (streamId, signal, work) => {
    setText(problem, "");
    try {
      const chunks = new Chunks(accessOf(card, api, await mediaKeys()), streamId, signal);
      await chunks.refresh();
      signal.throwIfAborted();
      card.hidden = false;
      card.focus();
      await work(chunks);
    } catch (error) {
      if (!signal.aborted) {
        setText(problem, errorMessage(error));
        card.hidden = false;
        card.focus();
      }
    }
  };

  // Listen on the document, because auto-refresh replaces the list of recordings.
  document.addEventListener("click", ({ target }) => {
    const { play: toPlay, save: toSave } = /** @type {Element} */ (target).closest("button")?.dataset ?? {};
    if (toPlay) {
      playing.abort();
      const { signal } = (playing = new AbortController());
      setText(find(card, "[data-progress]"), "");
      withStream(toPlay, signal, (chunks) => {
        render(card, (shown = chunks));
        return Promise.all([chunks.pollUntilEnded(), play(card, chunks, signal)]);
      });
    } else if (toSave) {
      withStream(toSave, new AbortController().signal, async (chunks) => {
        const file = await chunks.join(progressIn(card, "Decrypting to save"));
        saveAs(file, file.name);
        setText(find(card, "[data-progress]"), [`Saved as ${file.name}, which is not encrypted.`, ...chunks.gaps()].join(" "));
      });
    }
  });
}
