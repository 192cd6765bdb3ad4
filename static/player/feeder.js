// Streams chunks into a media element through Media Source Extensions. It buffers about a minute
// around the playhead, however long the recording is, and skips gaps.

import { formatDuration, sleep } from "../shared/dom.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Chunks } from "./chunks.js" */
/** @import { StreamFormat } from "./containers.js" */

const BUFFER_AHEAD_S = 30;
const BUFFER_BEHIND_S = 30;
const TICK_MS = 250;
/** After a seek, start this many chunks early in order to include a key frame. */
const PREROLL_CHUNKS = 2;

/** iPhones support only `ManagedMediaSource`. */
const Source = /** @type {typeof MediaSource | undefined} */ (window.MediaSource ?? /** @type {any} */ (window).ManagedMediaSource);

/**
 * @param {StreamFormat} format
 * @returns {boolean}
 */
export function canFeed(format) {
  return !!Source?.isTypeSupported(format.type);
}

/**
 * @param {TimeRanges} ranges
 * @returns {{start: number, end: number}[]}
 */
function rangesOf(ranges) {
  return Array.from({ length: ranges.length }, (_, at) => ({ start: ranges.start(at), end: ranges.end(at) }));
}

export class Feeder {
  #media;
  #chunks;
  #format;
  #source = new /** @type {typeof MediaSource} */ (Source)();
  /** @type {SourceBuffer} */
  #buffer = /** @type {any} */ (undefined);
  /** The index of the last chunk that was appended or skipped. */
  #lastFedIndex = 0;
  /** Whether a gap or a seek separates the next bytes from the last ones appended. */
  #isDiscontinuous = false;
  #hasPendingSeek = false;
  #playhead = Infinity;
  /**
   * @type {Set<number>} Times where playback resumes after missing chunks. Those gaps are already
   *   reported, so they are not reported again as skipped.
   */
  #resumeTimes = new Set();

  /**
   * @param {HTMLMediaElement} media
   * @param {Chunks} chunks
   * @param {StreamFormat} format
   */
  constructor(media, chunks, format) {
    this.#media = media;
    this.#chunks = chunks;
    this.#format = format;
  }

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<void>} Resolves when `signal` aborts. Rejects if the browser cannot decode
   *   the media.
   */
  async run(signal) {
    const [media, source] = [this.#media, this.#source];
    media.src = URL.createObjectURL(source);
    await new Promise((resolve) => source.addEventListener("sourceopen", resolve, { once: true }));
    URL.revokeObjectURL(media.src);
    this.#buffer = source.addSourceBuffer(this.#format.type);
    const onSeeking = () => (this.#hasPendingSeek ||= !rangesOf(media.buffered).some(({ start, end }) => start <= media.currentTime && media.currentTime <= end));
    media.addEventListener("seeking", onSeeking, { signal });
    while (!signal.aborted) {
      if (media.error) {
        throw new Error("this browser cannot play the recording");
      }
      await this.#maintainBuffer();
      if (!(await this.#feed(signal))) {
        await sleep(TICK_MS, media, "seeking");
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
   * Resets the buffer after a seek, evicts media far behind the playhead, and skips gaps.
   * @returns {Promise<void>}
   */
  async #maintainBuffer() {
    const [media, buffer] = [this.#media, this.#buffer];
    if (this.#hasPendingSeek) {
      this.#hasPendingSeek = false;
      const position = this.#positionAt(media.currentTime) - PREROLL_CHUNKS;
      await this.#update(() => buffer.remove(0, Infinity));
      this.#lastFedIndex = this.#chunks.entries[position - 1]?.index ?? 0;
      this.#isDiscontinuous = true;
    }
    if (rangesOf(media.buffered)[0]?.start < media.currentTime - 2 * BUFFER_BEHIND_S) {
      await this.#update(() => buffer.remove(0, media.currentTime - BUFFER_BEHIND_S));
    }
    if (!this.#hasPendingSeek) {
      this.#skipGaps();
    }
  }

  /** @returns {void} */
  #skipGaps() {
    const media = this.#media;
    const [before, now, ranges] = [this.#playhead, media.currentTime, rangesOf(media.buffered)];
    const inside = ranges.find(({ start, end }) => start <= now + 0.05 && now < end);
    const next = ranges.find(({ start }) => start > now + 0.05);
    if (next && (!inside || (inside.end - now < 1 && media.readyState < media.HAVE_FUTURE_DATA))) {
      const from = ranges.findLast(({ start }) => start < next.start)?.end ?? next.start;
      if (next.start - from > 1 && !this.#resumeTimes.has(next.start)) {
        this.#chunks.skipped.add(`${formatDuration(from * 1000)} to ${formatDuration(next.start * 1000)} was skipped, because video or audio is missing there. “Save” includes everything that arrived.`);
      }
      media.currentTime = next.start + 0.01;
    } else if (inside && before < inside.start && inside.start <= now && !media.seeking) {
      // The audio played on through a gap in the video. Without a seek, playback would soon stall
      // permanently.
      media.currentTime = now + 0.01;
    }
    this.#playhead = media.currentTime;
  }

  /**
   * @param {number} seconds
   * @returns {number} The position in `entries` of the chunk at that time.
   */
  #positionAt(seconds) {
    const { entries, lengthMs } = this.#chunks;
    // Chunks of an uploaded file carry upload times instead of media times, so interpolate.
    if (lengthMs < this.#source.duration * 900) {
      return Math.floor((seconds / this.#source.duration) * (entries.length - 1));
    }
    const position = entries.findIndex(({ to }) => to - entries[0].from > seconds * 1000);
    return position < 0 ? entries.length - 1 : position;
  }

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<boolean>} Whether any progress was made.
   */
  async #feed(signal) {
    const [media, source, chunks] = [this.#media, this.#source, this.#chunks];
    const entry = chunks.entries.find(({ index }) => index > this.#lastFedIndex);
    if (!entry) {
      if (source.readyState === "open" && !chunks.isReceiving) {
        source.endOfStream();
      }
      return false;
    }
    const ahead = rangesOf(media.buffered).reduce((sum, { start, end }) => sum + Math.max(0, end - Math.max(start, media.currentTime)), 0);
    if (ahead > BUFFER_AHEAD_S) {
      return false;
    }
    const plaintext = await chunks.read(entry);
    if (signal.aborted || this.#hasPendingSeek) {
      return true;
    }
    this.#isDiscontinuous ||= !plaintext || entry.index !== this.#lastFedIndex + 1;
    if (plaintext && !(await this.#append(plaintext))) {
      return false;
    }
    this.#lastFedIndex = entry.index;
    return true;
  }

  /**
   * @param {Bytes} bytes
   * @returns {Promise<boolean>} False if the browser's buffer is full.
   */
  async #append(bytes) {
    const [media, source, buffer] = [this.#media, this.#source, this.#buffer];
    const start = this.#isDiscontinuous ? this.#format.findStart(bytes) : 0;
    if (start < 0) {
      return true;
    }
    const hadEnded = media.ended;
    if (this.#isDiscontinuous) {
      // `abort` needs an open source, and any `remove` call reopens one that has ended.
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
    if (this.#isDiscontinuous && media.buffered.length) {
      this.#resumeTimes.add(media.buffered.start(media.buffered.length - 1));
    }
    this.#isDiscontinuous = false;
    // Live recordings have no duration in their header, but the media controls need one.
    const length = Math.max(this.#chunks.lengthMs / 1000, rangesOf(buffer.buffered).at(-1)?.end ?? 0);
    if (source.readyState === "open" && (source.duration === Infinity || source.duration < length)) {
      source.duration = length + 1;
    }
    if (hadEnded) {
      media.play().catch(() => {});
    }
    return true;
  }
}
