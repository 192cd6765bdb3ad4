// One stream on the server: the list of its chunks, which may still grow, and each one checked and decrypted.

import { sha256, toHex } from "../bytes.js";
import { open } from "../crypto/envelope.js";
import { isPassing, Refusal } from "../shared/api.js";
import { clock, pause } from "../shared/dom.js";
import { extension } from "./containers.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Api } from "../shared/api.js" */
/** @typedef {{index: number, size: number, hash: string, from: number, to: number}} Entry */
/** @typedef {{api: Api, incidentId: string, path: string, onlyComplete: boolean, keys: MediaKey[]}} Access */

const POLL_MS = 1500;
/** A recorder sends something every few seconds. */
const SILENCE_MS = 10_000;
const TRIES = 3;

export class Chunks {
  #access;
  #streamId;
  #signal;
  #grewAt = -Infinity;
  /** @type {Set<number>} */
  #unreadable = new Set();
  /** @type {Entry[]} By index. */
  entries = [];
  mediaType = "";
  status = "open";
  isOffline = false;
  /** @type {Set<string>} What a player had to leave out, in words. */
  skipped = new Set();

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

  /** @returns {boolean} Whether a chunk reached the server just now. */
  get isArriving() {
    return this.status === "open" && performance.now() - this.#grewAt < SILENCE_MS;
  }

  /** @returns {number} By the recorder's clock. */
  get lengthMs() {
    return (this.entries.at(-1)?.to ?? 0) - (this.entries[0]?.from ?? 0);
  }

  /**
   * @param {string} rest
   * @returns {string}
   */
  #url(rest) {
    const { path, onlyComplete } = this.#access;
    return `${path}/streams/${this.#streamId}/chunks${rest}complete=${onlyComplete}`;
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
      // One has come late, below the highest.
      return this.refresh([]);
    }
    this.#grewAt = performance.now() - (Date.parse(list.generated_at) - Date.parse(list.last_chunk_at));
    Object.assign(this, { entries, mediaType: list.media_type, status: list.status, isOffline: false });
  }

  /**
   * @param {unknown} error
   * @returns {void}
   */
  #outlast(error) {
    if (!isPassing(error)) {
      throw error;
    }
    this.isOffline = true;
  }

  /** @returns {Promise<void>} Once nothing more can arrive. It fails if access ends. */
  async follow() {
    while (this.status === "open" && !this.#signal.aborted) {
      await pause(POLL_MS);
      await this.refresh().catch((error) => this.#outlast(error));
    }
  }

  /**
   * @param {Entry} entry
   * @returns {Promise<Bytes | undefined>} Nothing if the server cannot give it, though it answers otherwise.
   */
  async #fetch({ index, size }) {
    for (let failures = 0; failures < TRIES; ) {
      this.#signal.throwIfAborted();
      try {
        const envelope = await this.#access.api.bytes(this.#url(`/${index}?`), size);
        this.isOffline = false;
        return envelope;
      } catch (error) {
        if (error instanceof Refusal && error.code === "incident_bundle_inconsistent") {
          break;
        }
        this.#outlast(error);
        // The server breaks off a damaged chunk, which looks like a lost network unless it still answers.
        await pause(error instanceof Refusal && error.status === 429 ? 5000 : 500);
        failures += await this.refresh().then(() => Number(!(error instanceof Refusal && error.status)), () => 0);
      }
    }
    return undefined;
  }

  /**
   * @param {Entry} entry
   * @returns {Promise<Bytes | undefined>} Nothing if it fails a check, which is then listed as a gap.
   */
  async read(entry) {
    const { incidentId, keys } = this.#access;
    const envelope = await this.#fetch(entry);
    const place = { incidentId, streamId: this.#streamId, mediaType: this.mediaType, index: entry.index };
    const plaintext = envelope && toHex(await sha256(envelope)) === entry.hash ? await open(keys, place, envelope) : undefined;
    this.#unreadable[plaintext ? "delete" : "add"](entry.index);
    return plaintext;
  }

  /**
   * The same bytes as the command line writes. Each piece is handed to the browser at once, which
   * keeps it outside the page.
   * @param {(fraction: number) => void} onProgress
   * @returns {Promise<File>}
   */
  async join(onProgress) {
    const [parts, { entries }] = [/** @type {Blob[]} */ ([]), this];
    let ending = this.mediaType === "location" ? "jsonl" : undefined;
    for (const [position, entry] of entries.entries()) {
      const plaintext = await this.read(entry);
      if (plaintext) {
        ending ??= extension(plaintext) ?? "bin";
        parts.push(new Blob([plaintext]));
      }
      onProgress((position + 1) / entries.length);
    }
    if (!parts.length) {
      throw new Error("none of this recording opens with the key at hand");
    }
    return new File(parts, `${this.mediaType}_${this.#streamId}.${ending}`);
  }

  /** @returns {string[]} What is known to be missing, in words. */
  gaps() {
    const start = this.entries[0]?.from ?? 0;
    /** @type {{why: string, first: number, last: number, from: number, to: number}[]} */
    const gaps = [];
    let previous = { index: 0, to: start };
    for (const entry of this.entries) {
      if (entry.index > previous.index + 1) {
        gaps.push({ why: "never reached the server", first: previous.index + 1, last: entry.index - 1, from: previous.to, to: entry.from });
      }
      const [why, latest] = ["is damaged, altered or for another key", gaps.at(-1)];
      if (this.#unreadable.has(entry.index)) {
        if (latest?.why === why && latest.last === previous.index) {
          Object.assign(latest, { last: entry.index, to: entry.to });
        } else {
          gaps.push({ why, first: entry.index, last: entry.index, from: entry.from, to: entry.to });
        }
      }
      previous = entry;
    }
    const lines = gaps.map(({ why, first, last, from, to }) => {
      const when = first === 1 && from === to ? "The start" : `${clock(from - start)} to ${clock(to - start)}`;
      return `${when} ${why} (${first === last ? `chunk ${first}` : `chunks ${first} to ${last}`}).`;
    });
    lines.push(...this.skipped);
    const isCutOff = this.status !== "complete" && !this.isArriving;
    return isCutOff ? [...lines, `It was not finished: anything recorded after ${clock(this.lengthMs)} has not arrived.`] : lines;
  }
}
