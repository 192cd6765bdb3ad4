// Reads one stream from the server: lists its chunks, polls for new ones, and verifies and decrypts
// each.

import { sha256, toHex } from "../bytes.js";
import { open } from "../crypto/envelope.js";
import { ApiError, isTransient } from "../shared/api.js";
import { formatDuration, sleep } from "../shared/dom.js";
import { LocalTime } from "../shared/offset_time.js";
import { extension } from "./containers.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Api } from "../shared/api.js" */
/** @typedef {{index: number, size: number, hash: string, from: number, to: number}} Entry */
/** @typedef {{api: Api, incidentId: string, path: string, onlyComplete: boolean, keys: MediaKey[]}} Access */

const POLL_MS = 1500;
/** A stream stops counting as live after this long. Recorders upload every few seconds. */
const LIVE_TIMEOUT_MS = 10_000;
const MAX_ATTEMPTS = 3;

/**
 * @param {HTMLElement} card The player card.
 * @param {Api} api
 * @param {MediaKey[]} keys
 * @returns {Access}
 */
export function accessOf(card, api, keys) {
  return { api, keys, incidentId: card.dataset.incident ?? "", path: card.dataset.player ?? "", onlyComplete: !!card.closest("[data-only-complete]") };
}

export class Chunks {
  #access;
  #streamId;
  #signal;
  #lastChunkAt = -Infinity;
  /** @type {Map<number, boolean>} For each chunk that was read, whether it has ever decrypted. */
  #hasDecrypted = new Map();
  /** @type {Entry[]} Sorted by chunk index. */
  entries = [];
  mediaType = "";
  status = "open";
  isOffline = false;

  /**
   * @param {Access} access
   * @param {string} streamId
   * @param {AbortSignal} signal
   */
  constructor(access, streamId, signal) {
    this.#access = access;
    this.#streamId = streamId;
    this.#signal = signal;
  }

  /** @returns {boolean} Whether the stream is open and received a chunk recently. */
  get isReceiving() {
    return this.status === "open" && performance.now() - this.#lastChunkAt < LIVE_TIMEOUT_MS;
  }

  /** @returns {number} The stream's duration, from the recorder's timestamps. */
  get lengthMs() {
    return (this.entries.at(-1)?.to ?? 0) - (this.entries[0]?.from ?? 0);
  }

  /**
   * @param {string} suffix
   * @returns {string}
   */
  #url(suffix) {
    const { path, onlyComplete } = this.#access;
    return `${path}/streams/${this.#streamId}/chunks${suffix}complete=${onlyComplete}`;
  }

  /**
   * @param {Entry[]} known
   * @returns {Promise<void>}
   */
  async refresh(known = this.entries) {
    let entries = known;
    let list;
    do {
      list = await this.#access.api.json(this.#url(`?after=${entries.at(-1)?.index ?? 0}&`));
      const entry = (/** @type {any} */ it) => ({ index: it.chunk_index, size: it.byte_size, hash: it.sha256_hex, from: Date.parse(it.started_at), to: Date.parse(it.ended_at) });
      entries = entries.concat(list.chunks.map(entry));
    } while (list.chunks.length && (entries.at(-1)?.index ?? 0) < list.highest_index);
    if (entries.length < list.chunk_count && known.length) {
      // A chunk with a lower index arrived late, so list from the start again.
      return this.refresh([]);
    }
    this.#lastChunkAt = performance.now() - (Date.parse(list.generated_at) - Date.parse(list.last_chunk_at));
    Object.assign(this, { entries, mediaType: list.media_type, status: list.status, isOffline: false });
  }

  /**
   * @param {unknown} error
   * @returns {void}
   */
  #markOfflineOrThrow(error) {
    if (!isTransient(error)) {
      throw error;
    }
    this.isOffline = true;
  }

  /** @returns {Promise<void>} Resolves when the stream ends. Rejects if access is lost. */
  async pollUntilEnded() {
    while (this.status === "open" && !this.#signal.aborted) {
      await sleep(POLL_MS);
      await this.refresh().catch((error) => this.#markOfflineOrThrow(error));
    }
  }

  /**
   * @param {Entry} entry
   * @returns {Promise<Bytes | undefined>} Undefined if the server is reachable but cannot deliver
   *   this chunk.
   */
  async #fetch({ index, size }) {
    for (let failures = 0; failures < MAX_ATTEMPTS; ) {
      this.#signal.throwIfAborted();
      try {
        const envelope = await this.#access.api.bytes(this.#url(`/${index}?`), size);
        this.isOffline = false;
        return envelope;
      } catch (error) {
        if (error instanceof ApiError && error.code === "incident_bundle_inconsistent") {
          break;
        }
        this.#markOfflineOrThrow(error);
        // The server aborts the response for a damaged chunk, which looks like a network failure.
        // So an attempt counts as failed only if the server still answers a list request.
        await sleep(error instanceof ApiError && error.status === 429 ? 5000 : 500);
        failures += await this.refresh().then(() => Number(!(error instanceof ApiError && error.status)), () => 0);
      }
    }
    return undefined;
  }

  /**
   * @param {Entry} entry
   * @returns {Promise<Bytes | undefined>} The plaintext, or undefined if the chunk fails
   *   verification. `gaps` then reports it, unless it decrypted before.
   */
  async read(entry) {
    const { incidentId, keys } = this.#access;
    const envelope = await this.#fetch(entry);
    const address = { incidentId, streamId: this.#streamId, mediaType: this.mediaType, index: entry.index };
    const plaintext = envelope && toHex(await sha256(envelope)) === entry.hash ? await open(keys, address, envelope) : undefined;
    this.#hasDecrypted.set(entry.index, !!plaintext || !!this.#hasDecrypted.get(entry.index));
    return plaintext;
  }

  /**
   * Decrypts the stream into one file, identical to the command line's output. Each chunk becomes a
   * Blob straight away, so that the browser can keep it out of the page's memory.
   * @param {(fraction: number) => void} onProgress
   * @returns {Promise<File>}
   */
  async join(onProgress) {
    const [parts, { entries }] = [/** @type {Blob[]} */ ([]), this];
    let fileExtension = this.mediaType === "location" ? "jsonl" : undefined;
    for (const [position, entry] of entries.entries()) {
      const plaintext = await this.read(entry);
      if (plaintext) {
        fileExtension ??= extension(plaintext) ?? "bin";
        parts.push(new Blob([plaintext]));
      }
      onProgress((position + 1) / entries.length);
    }
    if (!parts.length) {
      throw new Error("no part of this recording can be decrypted with the available key");
    }
    return new File(parts, `${LocalTime.at(entries[0].from).forFileName(entries[0].from)}_${this.mediaType}.${fileExtension}`);
  }

  /** @returns {string[]} A message for each part that is known to be missing. */
  gaps() {
    const start = this.entries[0]?.from ?? 0;
    /** @type {{reason: string, first: number, last: number, from: number, to: number}[]} */
    const gaps = [];
    let previous = { index: 0, to: start };
    for (const entry of this.entries) {
      if (entry.index > previous.index + 1) {
        gaps.push({ reason: "never reached the server", first: previous.index + 1, last: entry.index - 1, from: previous.to, to: entry.from });
      }
      const [reason, latest] = ["is damaged, altered or for another key", gaps.at(-1)];
      if (this.#hasDecrypted.get(entry.index) === false) {
        if (latest?.reason === reason && latest.last === previous.index) {
          Object.assign(latest, { last: entry.index, to: entry.to });
        } else {
          gaps.push({ reason, first: entry.index, last: entry.index, from: entry.from, to: entry.to });
        }
      }
      previous = entry;
    }
    const lines = gaps.map(({ reason, first, last, from, to }) => {
      const when = first === 1 && from === to ? "The start" : `${formatDuration(from - start)} to ${formatDuration(to - start)}`;
      return `${when} ${reason} (${first === last ? `chunk ${first}` : `chunks ${first} to ${last}`}).`;
    });
    const isCutOff = this.status !== "complete" && !this.isReceiving;
    return isCutOff ? [...lines, `The recording was not finished: anything recorded after ${formatDuration(this.lengthMs)} has not arrived.`] : lines;
  }
}
