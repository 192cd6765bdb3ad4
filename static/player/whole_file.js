// Plays a recording as one file, for formats that cannot be streamed and for streams that the
// browser mishandles. The whole recording is decrypted first.

import { UnsupportedError } from "../media/ebml.js";
import { sleep } from "../shared/dom.js";

/** @import { Chunks } from "./chunks.js" */
/** @import { Packer, StreamFormat } from "./containers.js" */

const TICK_MS = 100;
/** How long a new file may take to become seekable. */
const SEEKABLE_TIMEOUT_MS = 10_000;

export class WholeFile {
  #media;
  #chunks;
  #format;
  #onProgress;

  /**
   * @param {HTMLMediaElement} media
   * @param {Chunks} chunks
   * @param {StreamFormat | undefined} format
   * @param {(fraction: number) => void} onProgress
   */
  constructor(media, chunks, format, onProgress) {
    this.#media = media;
    this.#chunks = chunks;
    this.#format = format;
    this.#onProgress = onProgress;
  }

  /**
   * Tries a packed file before the original bytes. Browsers cannot play the original past a gap, or
   * seek in audio that Firefox recorded.
   * @param {AbortSignal} signal
   * @returns {Promise<never>} Rejects if `signal` aborts, or the browser cannot play either file.
   */
  async run(signal) {
    if (this.#format) {
      await this.#playUntilError(this.#format.newPacker(), signal).catch((error) => error instanceof UnsupportedError || Promise.reject(error));
    }
    await this.#playUntilError(undefined, signal);
    throw new Error("this browser cannot play the recording. Save it, and open it with a media player");
  }

  /**
   * Whenever playback reaches the end and more chunks have arrived, it continues in a longer file.
   * @param {Packer | undefined} packer
   * @param {AbortSignal} signal
   * @returns {Promise<void>} Resolves if the browser cannot decode the file.
   */
  async #playUntilError(packer, signal) {
    const [media, chunks] = [this.#media, this.#chunks];
    /** @type {Blob[]} */
    const parts = [];
    let lastIndex = 0;
    const unread = () => chunks.entries.filter(({ index }) => index > lastIndex);
    for (;;) {
      const entries = unread();
      for (const [position, entry] of entries.entries()) {
        const plaintext = await chunks.read(entry);
        signal.throwIfAborted();
        if (!plaintext || entry.index !== lastIndex + 1) {
          packer?.markGap();
        }
        if (plaintext) {
          parts.push(new Blob([packer?.push(plaintext) ?? plaintext]));
        }
        lastIndex = entry.index;
        this.#onProgress((position + 1) / entries.length);
      }
      parts.push(new Blob(packer && [packer.flush()]));
      await this.#load(new Blob(parts, { type: this.#format?.type.split(";")[0] }), signal);
      do {
        await sleep(TICK_MS);
        signal.throwIfAborted();
        // After playback has begun, an error may only mean that the file so far ends inside a frame.
        const mayRecover = media.currentTime > 0 && (chunks.isReceiving || unread().length);
        if (media.error && !mayRecover) {
          return;
        }
      } while (!((media.ended || media.error) && unread().length));
    }
  }

  /**
   * Replaces the element's source, and carries on from the same place.
   * @param {Blob} file
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #load(file, signal) {
    const media = this.#media;
    const { src, currentTime, playbackRate } = media;
    const isPausedByReader = src && media.paused && !media.ended && !media.error;
    media.preload = "auto";
    media.src = URL.createObjectURL(file);
    URL.revokeObjectURL(src);
    media.playbackRate = playbackRate;
    if (currentTime) {
      // In a file with no index, Firefox can seek only as far as it has read.
      const isSeekable = () => media.readyState >= media.HAVE_CURRENT_DATA && media.seekable.length && media.seekable.end(media.seekable.length - 1) >= currentTime;
      for (let waited = 0; !isSeekable() && !media.error && waited < SEEKABLE_TIMEOUT_MS; waited += TICK_MS) {
        await sleep(TICK_MS);
        signal.throwIfAborted();
      }
      media.currentTime = currentTime;
    }
    if (!isPausedByReader) {
      media.play().catch(() => {});
    }
  }
}
