// Encrypts one recording and queues its chunks. The media key is wrapped before anything is stored,
// and is never stored unwrapped. IDs are derived locally, so recording can start without the
// server.

import { sha256, toHex } from "../bytes.js";
import { newMediaKey, seal } from "../crypto/envelope.js";
import { wrap } from "../crypto/wrapping.js";
import { seededId } from "../shared/ids.js";
import * as storage from "../shared/storage.js";
import { Queue } from "./queue.js";

/** @import { Pin } from "../contacts/verified_list.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Device } from "../keys/device.js" */
/** @import { KeyFor } from "./queue.js" */

/** Keeps an upload, including the envelope, under a proxy's 1 MiB body limit. */
const MAX_CHUNK_BYTES = 1_000_000;

/**
 * @param {Pin | Device} recipient
 * @param {string} incidentId
 * @param {MediaKey} key
 * @returns {Promise<KeyFor>}
 */
async function wrapFor({ keyId, publicKey }, incidentId, key) {
  return { keyId, wrapped: await wrap(publicKey, incidentId, key) };
}

/**
 * Skips any pin that is unusable, instead of failing to record.
 * @param {string} account
 * @param {string} incidentId
 * @param {MediaKey} key
 * @returns {Promise<KeyFor[]>}
 */
async function wrapForPins(account, incidentId, key) {
  const pins = await storage.all("pins", account).catch(() => []);
  const attempts = await Promise.allSettled(pins.map((pin) => wrapFor(pin, incidentId, key)));
  return attempts.flatMap((it) => (it.status === "fulfilled" ? [it.value] : []));
}

export class Recording {
  #key;
  /** @type {Record<string, number>} */
  #chunkCounts = {};
  /** @type {Record<string, number>} */
  #lastPieceEndedAt = {};
  /** Uses of the key run one at a time, so that pieces are queued in order and none meets an erased key. */
  #keyUses = Promise.resolve();
  #hasEnded = false;
  startedAt = Date.now();

  /**
   * @param {MediaKey} key
   * @param {Queue} queue
   */
  constructor(key, queue) {
    this.#key = key;
    this.queue = queue;
  }

  /**
   * @param {Device} device
   * @param {object} incident Fields of the request that creates the incident.
   * @param {string[]} mediaTypes
   * @returns {Promise<Recording>}
   */
  static async begin(device, incident, mediaTypes) {
    const [key, { id, seed }] = [newMediaKey(), await seededId("inc_", device.account)];
    const queue = await Queue.create({
      id,
      account: device.account,
      incident: { ...incident, id_seed: seed, started_at: new Date().toISOString() },
      streams: await Promise.all(mediaTypes.map(async (mediaType) => ({ ...(await seededId("str_", id)), mediaType }))),
      own: await wrapFor(device, id, key),
      contacts: await wrapForPins(device.account, id, key),
    });
    return new Recording(key, queue);
  }

  /**
   * Wraps the media key for the contacts who were pinned after the recording began. That is impossible
   * once it has ended, because the key is then erased.
   * @returns {Promise<void>}
   */
  wrapForNewContacts() {
    return this.#inOrder(async () => {
      const { id, account, contacts = [] } = this.queue.plan;
      if (!this.#hasEnded) {
        await this.queue.update({ contacts: [...contacts, ...(await wrapForPins(account, id, this.#key))] });
      }
    });
  }

  /**
   * @param {() => Promise<void>} work
   * @returns {Promise<void>}
   */
  #inOrder(work) {
    const done = this.#keyUses.then(work);
    this.#keyUses = done.catch(() => {});
    return done;
  }

  /**
   * @param {string} mediaType
   * @param {Blob} piece
   * @returns {Promise<void>} Rejects if the piece is lost. The recording then continues with a gap.
   */
  add(mediaType, piece) {
    const streamId = this.queue.plan.streams.find((it) => it.mediaType === mediaType)?.id ?? "";
    const from = this.#lastPieceEndedAt[streamId] ?? this.startedAt;
    const to = (this.#lastPieceEndedAt[streamId] = Math.max(from, Date.now()));
    const timeAt = (/** @type {number} */ offset) => new Date(from + (to - from) * Math.min(1, offset / piece.size)).toISOString();
    return this.#inOrder(async () => {
      for (let offset = 0; offset < piece.size; offset += MAX_CHUNK_BYTES) {
        const index = (this.#chunkCounts[streamId] = (this.#chunkCounts[streamId] ?? 0) + 1);
        const plaintext = new Uint8Array(await piece.slice(offset, offset + MAX_CHUNK_BYTES).arrayBuffer());
        const envelope = await seal(this.#key, { incidentId: this.queue.plan.id, streamId, mediaType, index }, plaintext);
        const times = { started_at: timeAt(offset), ended_at: timeAt(offset + MAX_CHUNK_BYTES) };
        const facts = { stream_id: streamId, chunk_index: index, media_type: mediaType, ...times, sha256_hex: toHex(await sha256(envelope)) };
        await this.queue.push({ facts, envelope });
      }
    });
  }

  /**
   * @param {boolean} stoppedByUser Whether the user stopped the recording. Only then is the
   *   incident closed.
   * @returns {Promise<void>}
   */
  async end(stoppedByUser) {
    await this.#inOrder(async () => {
      this.#hasEnded = true;
      this.#key.bytes.fill(0);
    });
    await this.queue.end(this.#chunkCounts, stoppedByUser);
  }
}
