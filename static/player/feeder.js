// Streams chunks into a media element through Media Source Extensions. It buffers about a minute
// around the playhead, however long the recording is, and skips missing chunks.

import { sleep } from "../shared/dom.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Chunks } from "./chunks.js" */
/** @import { StreamFormat } from "./containers.js" */

const BUFFER_AHEAD_S = 30;
const BUFFER_BEHIND_S = 30;
const TICK_MS = 250;
/** After a seek, start this many chunks early in order to include a key frame. */
const PREROLL_CHUNKS = 2;
/** A shorter hole in the buffer is caused by uneven timestamps, and not by dropped frames. */
const MAX_JITTER_S = 0.5;
/** A browser can stop this far before a gap. */
const GAP_MARGIN_S = 1;
/** A camera may start this much later than the microphone. */
const MAX_LATE_START_S = 1;
/** Playback has stalled if it stands still for this long while it has something to play. */
const STALL_MS = 10_000;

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
  #type;
  #packer;
  #source = new /** @type {typeof MediaSource} */ (Source)();
  /** @type {SourceBuffer} */
  #buffer = /** @type {any} */ (undefined);
  /** The index of the last chunk that was packed or skipped. */
  #lastFedIndex = 0;
  /** @type {Bytes} Packed bytes that the buffer has not accepted yet. */
  #backlog = new Uint8Array();
  /** The total length of the chunks that were fed since the buffer last grew. */
  #unbufferedMs = 0;
  /**
   * @type {{from: number, to: number}[]} For each missing or unreadable chunk, where the buffer
   *   ended at the time, and where it ended after it next grew.
   */
  #gaps = [];
  /** How many chunks early to start for a seek that is waiting, or zero if none is. */
  #pendingPreroll = 0;
  /** The preroll of the last seek, or zero if feeding began at the first chunk. */
  #preroll = 0;
  #playhead = Infinity;
  #movedAt = performance.now();
  /** The last time that playback moved, or had a reason not to. */
  #healthyAt = performance.now();

  /**
   * @param {HTMLMediaElement} media
   * @param {Chunks} chunks
   * @param {StreamFormat} format
   */
  constructor(media, chunks, format) {
    this.#media = media;
    this.#chunks = chunks;
    this.#type = format.type;
    this.#packer = format.newPacker();
  }

  /** @returns {number} */
  get #bufferedEnd() {
    return rangesOf(this.#media.buffered).at(-1)?.end ?? 0;
  }

  /** @returns {number} How many seconds are buffered after the playhead. */
  get #bufferedAhead() {
    const { buffered, currentTime } = this.#media;
    return rangesOf(buffered).reduce((sum, { start, end }) => sum + Math.max(0, end - Math.max(start, currentTime)), 0);
  }

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<void>} Resolves when `signal` aborts. Rejects if the browser refuses the
   *   media, drops some of it, or stalls.
   */
  async run(signal) {
    const [media, source] = [this.#media, this.#source];
    media.src = URL.createObjectURL(source);
    // Unlike `autoplay`, this does not wait for a long buffer. If the browser refuses, the reader
    // starts playback with the controls.
    media.play().catch(() => {});
    await new Promise((resolve) => source.addEventListener("sourceopen", resolve, { once: true }));
    URL.revokeObjectURL(media.src);
    this.#buffer = source.addSourceBuffer(this.#type);
    media.addEventListener("seeking", () => this.#noteSeek(), { signal });
    while (!signal.aborted) {
      if (media.error) {
        throw new Error("the browser cannot decode the stream");
      }
      await this.#maintainBuffer();
      if (!(await this.#feed(signal))) {
        await sleep(TICK_MS, media, "seeking");
      }
    }
  }

  /** @returns {void} */
  #noteSeek() {
    const { buffered, currentTime } = this.#media;
    if (!rangesOf(buffered).some(({ start, end }) => start <= currentTime && currentTime <= end)) {
      this.#pendingPreroll = PREROLL_CHUNKS;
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
   * Resets the buffer after a seek, evicts media far behind the playhead, skips gaps, and detects
   * a stall.
   * @returns {Promise<void>}
   */
  async #maintainBuffer() {
    const [media, buffer] = [this.#media, this.#buffer];
    if (this.#pendingPreroll) {
      await this.#restartAtPlayhead();
    }
    const start = rangesOf(media.buffered)[0]?.start;
    if (start < media.currentTime - 2 * BUFFER_BEHIND_S) {
      await this.#update(() => buffer.remove(0, media.currentTime - BUFFER_BEHIND_S));
    }
    if (this.#preroll && start > media.currentTime) {
      // The key frame that the seek needs is further back.
      this.#pendingPreroll ||= 2 * this.#preroll;
    }
    const hasMoved = media.currentTime !== this.#playhead;
    if (hasMoved || media.paused || media.seeking) {
      this.#movedAt = performance.now();
    }
    // A seek moves the playhead before its event arrives, and must not be taken for a gap.
    if (!this.#pendingPreroll && !(media.seeking && hasMoved)) {
      this.#skipGaps();
    }
    this.#checkForStall(hasMoved);
    this.#playhead = media.currentTime;
  }

  /** @returns {Promise<void>} */
  async #restartAtPlayhead() {
    const position = this.#positionAt(this.#media.currentTime) - this.#pendingPreroll;
    [this.#preroll, this.#pendingPreroll] = [position > 0 ? this.#pendingPreroll : 0, 0];
    this.#lastFedIndex = this.#chunks.entries[position - 1]?.index ?? 0;
    this.#backlog = new Uint8Array();
    this.#gaps = [];
    this.#packer.restart();
    await this.#update(() => this.#buffer.remove(0, Infinity));
    await this.#discardPartialFrame();
  }

  /** @returns {void} */
  #skipGaps() {
    const media = this.#media;
    const [before, now, ranges] = [this.#playhead, media.currentTime, rangesOf(media.buffered)];
    // `readyState` is no guide here, because Firefox reports future data while it waits at a gap.
    const isStill = performance.now() - this.#movedAt > TICK_MS;
    const hasReached = (/** @type {number} */ edge) => edge - now <= (isStill ? GAP_MARGIN_S : 0);
    const inside = ranges.find(({ start, end }) => start <= now + 0.05 && now < end);
    const next = ranges.find(({ start }) => start > now + 0.05);
    // Firefox stops at a gap under a held picture, but reports no hole in the buffer there.
    const held = this.#packer.heldPictures.find(({ from, to }) => hasReached(from) && now < to && to < this.#bufferedEnd);
    if (held) {
      media.currentTime = held.to + 0.01;
    } else if (next && (!inside || hasReached(inside.end))) {
      if (!this.#isExpectedHole(ranges[ranges.indexOf(next) - 1]?.end, next.start)) {
        throw new Error("the browser dropped part of the stream");
      }
      media.currentTime = next.start + 0.01;
    } else if (inside && inside !== ranges[0] && before < inside.start && inside.start <= now && !media.seeking) {
      // The audio played on through a gap in the video. Without a seek, playback would soon stall
      // permanently.
      media.currentTime = now + 0.01;
    }
  }

  /**
   * @param {number | undefined} from Undefined if nothing is buffered before the hole.
   * @param {number} to
   * @returns {boolean} Whether skipping this hole in the buffer loses nothing that could be played.
   */
  #isExpectedHole(from, to) {
    if (from === undefined) {
      return to < MAX_LATE_START_S;
    }
    return to - from < MAX_JITTER_S || this.#gaps.some((gap) => gap.from - MAX_JITTER_S < from && from < gap.to + MAX_JITTER_S);
  }

  /**
   * @param {boolean} hasMoved
   * @returns {void}
   */
  #checkForStall(hasMoved) {
    // A browser may wait for a few seconds of a live stream before it resumes.
    const hasMoreToPlay = this.#bufferedAhead * 1000 + this.#unbufferedMs > STALL_MS || this.#source.readyState === "ended";
    if (hasMoved || this.#media.paused || !hasMoreToPlay) {
      this.#healthyAt = performance.now();
    } else if (performance.now() - this.#healthyAt > STALL_MS) {
      throw new Error("the stream stalled");
    }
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
    if (this.#backlog.length) {
      return this.#appendBacklog();
    }
    const entry = this.#chunks.entries.find(({ index }) => index > this.#lastFedIndex);
    if (!entry) {
      return this.#source.readyState === "open" && !this.#chunks.isReceiving && this.#finish();
    }
    if (this.#bufferedAhead > BUFFER_AHEAD_S) {
      return false;
    }
    const plaintext = await this.#chunks.read(entry);
    if (signal.aborted || this.#pendingPreroll) {
      return true;
    }
    if (!plaintext || entry.index !== this.#lastFedIndex + 1) {
      this.#gaps.push({ from: this.#bufferedEnd, to: Infinity });
      this.#packer.markGap();
      await this.#discardPartialFrame();
    }
    if (plaintext) {
      this.#backlog = this.#packer.push(plaintext);
      this.#unbufferedMs += entry.to - entry.from;
    }
    this.#lastFedIndex = entry.index;
    return true;
  }

  /**
   * Calls `abort` only if needed, because WebKitGTK cannot decode WebM after it.
   * @returns {Promise<void>}
   */
  async #discardPartialFrame() {
    const [source, buffer] = [this.#source, this.#buffer];
    if (this.#packer.splitsFrames) {
      // `abort` needs an open source, and any `remove` call reopens one that has ended.
      await (source.readyState === "ended" && this.#update(() => buffer.remove(source.duration, Infinity)));
      buffer.abort();
    }
  }

  /** @returns {Promise<boolean>} False if the browser's buffer is full. */
  async #appendBacklog() {
    const [media, source, buffer] = [this.#media, this.#source, this.#buffer];
    const [hadEnded, endBefore] = [media.ended, this.#bufferedEnd];
    try {
      await this.#update(() => buffer.appendBuffer(this.#backlog));
    } catch (error) {
      if (/** @type {Error} */ (error).name === "QuotaExceededError" && media.buffered.length) {
        return false;
      }
      throw error;
    }
    this.#backlog = new Uint8Array();
    if (this.#bufferedEnd > endBefore) {
      this.#unbufferedMs = 0;
      this.#gaps.forEach((gap) => (gap.to = Math.min(gap.to, this.#bufferedEnd)));
    }
    // Live recordings have no duration in their header, but the media controls need one.
    const length = Math.max(this.#chunks.lengthMs / 1000, this.#bufferedEnd);
    if (source.readyState === "open" && (source.duration === Infinity || source.duration < length)) {
      source.duration = length + 1;
    }
    if (hadEnded) {
      media.play().catch(() => {});
    }
    return true;
  }

  /**
   * Takes the next step towards ending the stream, after its last chunk.
   * @returns {boolean} Always true, since each step is progress.
   */
  #finish() {
    if (!this.#media.buffered.length) {
      if (!this.#preroll) {
        throw new Error("the browser buffered nothing");
      }
      // No key frame follows the place where the seek began.
      this.#pendingPreroll ||= 2 * this.#preroll;
      return true;
    }
    const { packedSeconds } = this.#packer;
    this.#backlog = this.#packer.flush();
    if (!this.#backlog.length) {
      this.#source.endOfStream();
    } else if (packedSeconds - this.#bufferedEnd > MAX_JITTER_S) {
      // An ended stream reports its longest track as buffered, which would hide the loss.
      throw new Error("the browser dropped the end of the stream");
    }
    return true;
  }
}
