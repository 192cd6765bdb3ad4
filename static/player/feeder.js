// Feeds a media element chunk by chunk. It holds a minute or so around the playhead, however long the
// recording is, and steps over what is missing.

import { clock, pause } from "../shared/dom.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Chunks } from "./chunks.js" */
/** @import { Streamable } from "./containers.js" */

const AHEAD_S = 30;
const BEHIND_S = 30;
const TICK_MS = 250;
/** A jump lands this many chunks early, so as to find a key frame. */
const RUN_UP = 2;

/** An iPhone has only the second. */
const Source = /** @type {typeof MediaSource | undefined} */ (window.MediaSource ?? /** @type {any} */ (window).ManagedMediaSource);

/**
 * @param {Streamable} format
 * @returns {boolean}
 */
export function canFeed(format) {
  return !!Source?.isTypeSupported(format.type);
}

/**
 * @param {TimeRanges} ranges
 * @returns {{start: number, end: number}[]}
 */
function listOf(ranges) {
  return Array.from({ length: ranges.length }, (_, at) => ({ start: ranges.start(at), end: ranges.end(at) }));
}

export class Feeder {
  #media;
  #chunks;
  #format;
  #source = new /** @type {typeof MediaSource} */ (Source)();
  /** @type {SourceBuffer} */
  #buffer = /** @type {any} */ (undefined);
  /** The index of the chunk that was dealt with last. */
  #fed = 0;
  /** Whether the next bytes do not follow on from the last. */
  #isAdrift = false;
  #wasJumped = false;
  #playhead = Infinity;
  /** @type {Set<number>} Where playing takes up again after chunks that are listed as missing anyway. */
  #restarts = new Set();

  /**
   * @param {HTMLMediaElement} media
   * @param {Chunks} chunks
   * @param {Streamable} format
   */
  constructor(media, chunks, format) {
    this.#media = media;
    this.#chunks = chunks;
    this.#format = format;
  }

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<void>} Only when it is stopped. It fails if the browser cannot make sense of the media.
   */
  async run(signal) {
    const [media, source] = [this.#media, this.#source];
    media.src = URL.createObjectURL(source);
    await new Promise((resolve) => source.addEventListener("sourceopen", resolve, { once: true }));
    URL.revokeObjectURL(media.src);
    this.#buffer = source.addSourceBuffer(this.#format.type);
    const onSeeking = () => (this.#wasJumped ||= !listOf(media.buffered).some(({ start, end }) => start <= media.currentTime && media.currentTime <= end));
    media.addEventListener("seeking", onSeeking, { signal });
    while (!signal.aborted) {
      if (media.error) {
        throw new Error("this browser cannot play it");
      }
      await this.#tidy();
      if (!(await this.#feed(signal))) {
        await pause(TICK_MS, media, "seeking");
      }
    }
  }

  /**
   * @param {() => void} change
   * @returns {Promise<void>}
   */
  async #update(change) {
    change();
    await new Promise((resolve) => this.#buffer.addEventListener("updateend", resolve, { once: true }));
  }

  /**
   * Follows a jump, and drops what is long past.
   * @returns {Promise<void>}
   */
  async #tidy() {
    const [media, buffer] = [this.#media, this.#buffer];
    if (this.#wasJumped) {
      this.#wasJumped = false;
      const position = this.#positionAt(media.currentTime) - RUN_UP;
      await this.#update(() => buffer.remove(0, Infinity));
      this.#fed = this.#chunks.entries[position - 1]?.index ?? 0;
      this.#isAdrift = true;
    }
    if (listOf(media.buffered)[0]?.start < media.currentTime - 2 * BEHIND_S) {
      await this.#update(() => buffer.remove(0, media.currentTime - BEHIND_S));
    }
    if (!this.#wasJumped) {
      this.#stepOverHoles();
    }
  }

  /** @returns {void} */
  #stepOverHoles() {
    const media = this.#media;
    const [before, now, ranges] = [this.#playhead, media.currentTime, listOf(media.buffered)];
    const inside = ranges.find(({ start, end }) => start <= now + 0.05 && now < end);
    const next = ranges.find(({ start }) => start > now + 0.05);
    if (next && (!inside || (inside.end - now < 1 && media.readyState < media.HAVE_FUTURE_DATA))) {
      const from = ranges.findLast(({ start }) => start < next.start)?.end ?? next.start;
      if (next.start - from > 1 && !this.#restarts.has(next.start)) {
        this.#chunks.skipped.add(`${clock(from * 1000)} to ${clock(next.start * 1000)} was skipped, since picture or sound is missing there. “Save” keeps what there is.`);
      }
      media.currentTime = next.start + 0.01;
    } else if (inside && before < inside.start && inside.start <= now && !media.seeking) {
      // The sound has carried it over a hole in the picture. Unless it seeks, it soon stops for good.
      media.currentTime = now + 0.01;
    }
    this.#playhead = media.currentTime;
  }

  /**
   * @param {number} seconds
   * @returns {number} Among the entries.
   */
  #positionAt(seconds) {
    const { entries, lengthMs } = this.#chunks;
    // A file that was uploaded afterwards has the times of its upload, which say nothing of its own.
    if (lengthMs < this.#source.duration * 900) {
      return Math.floor((seconds / this.#source.duration) * (entries.length - 1));
    }
    const position = entries.findIndex(({ to }) => to - entries[0].from > seconds * 1000);
    return position < 0 ? entries.length - 1 : position;
  }

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<boolean>} Whether there was anything to do.
   */
  async #feed(signal) {
    const [media, source, chunks] = [this.#media, this.#source, this.#chunks];
    const entry = chunks.entries.find(({ index }) => index > this.#fed);
    if (!entry) {
      if (source.readyState === "open" && !chunks.isArriving) {
        source.endOfStream();
      }
      return false;
    }
    const ahead = listOf(media.buffered).reduce((sum, { start, end }) => sum + Math.max(0, end - Math.max(start, media.currentTime)), 0);
    if (ahead > AHEAD_S) {
      return false;
    }
    const plaintext = await chunks.read(entry);
    if (signal.aborted || this.#wasJumped) {
      return true;
    }
    this.#isAdrift ||= !plaintext || entry.index !== this.#fed + 1;
    if (plaintext && !(await this.#append(plaintext))) {
      return false;
    }
    this.#fed = entry.index;
    return true;
  }

  /**
   * @param {Bytes} bytes
   * @returns {Promise<boolean>} False if the browser has no room for them yet.
   */
  async #append(bytes) {
    const [media, source, buffer] = [this.#media, this.#source, this.#buffer];
    const start = this.#isAdrift ? this.#format.findStart(bytes) : 0;
    if (start < 0) {
      return true;
    }
    const hadRunOut = media.ended;
    if (this.#isAdrift) {
      // Any removal reopens a source that has ended, which `abort` needs.
      await (source.readyState === "ended" && this.#update(() => buffer.remove(source.duration, Infinity)));
      buffer.abort();
    }
    try {
      await this.#update(() => buffer.appendBuffer(bytes.subarray(start)));
    } catch (error) {
      if (/** @type {Error} */ (error).name === "QuotaExceededError" && media.buffered.length) {
        return false;
      }
      throw error;
    }
    if (this.#isAdrift && media.buffered.length) {
      this.#restarts.add(media.buffered.start(media.buffered.length - 1));
    }
    this.#isAdrift = false;
    // A recorder cannot know the length in advance, and the controls need one.
    const length = Math.max(this.#chunks.lengthMs / 1000, listOf(buffer.buffered).at(-1)?.end ?? 0);
    if (source.readyState === "open" && (source.duration === Infinity || source.duration < length)) {
      source.duration = length + 1;
    }
    if (hadRunOut) {
      media.play().catch(() => {});
    }
    return true;
  }
}
