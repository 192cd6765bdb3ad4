// Encrypts one recording and queues its chunks. The media key is wrapped before anything is stored,
// and is never stored unwrapped. IDs are derived locally, so recording can start without the
// server.

import { random, sha256, toBase32, toHex, utf8 } from "../bytes.js";
import { newMediaKey, seal } from "../crypto/envelope.js";
import { wrap } from "../crypto/wrapping.js";
import * as storage from "../shared/storage.js";
import { Queue } from "./queue.js";

/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Device } from "../keys/device.js" */
/** @import { Pin } from "../keys/keyring.js" */

/** Keeps an upload, including the envelope, under a proxy's 1 MiB body limit. */
const MAX_CHUNK_BYTES = 1_000_000;

/**
 * Generates an `id_seed`, and derives the same ID from it as the server will.
 * @param {string} prefix
 * @param {string} parent
 * @returns {Promise<{id: string, seed: string}>}
 */
async function seededId(prefix, parent) {
  const seed = toBase32(random(20));
  const hash = await sha256(utf8(`PurserId:v1\n${parent}\n${seed}\n`));
  return { id: prefix + toBase32(hash).toLowerCase().slice(0, 24), seed };
}

export class Recording {
  #key;
  /** @type {Record<string, number>} */
  #chunkCounts = {};
  /** @type {Record<string, number>} */
  #lastPieceEndedAt = {};
  /** A promise chain that encrypts pieces one at a time, so that they are queued in order. */
  #encryptionChain = Promise.resolve();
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
   * @param {string} mode
   * @param {string[]} mediaTypes
   * @returns {Promise<Recording>}
   */
  static async begin(device, mode, mediaTypes) {
    const [key, { id, seed }] = [newMediaKey(), await seededId("inc_", device.account)];
    const wrapFor = async (/** @type {Pin | Device} */ { keyId, publicKey }) => ({ keyId, wrapped: await wrap(publicKey, id, key) });
    // Skip any contact key that is unusable, instead of failing to record.
    const forContacts = await Promise.allSettled((await storage.all("pins", device.account).catch(() => [])).map(wrapFor));
    const queue = await Queue.create({
      id,
      account: device.account,
      incident: { id_seed: seed, incident_mode: mode },
      streams: await Promise.all(mediaTypes.map(async (mediaType) => ({ ...(await seededId("str_", id)), mediaType }))),
      own: await wrapFor(device),
      contacts: forContacts.flatMap((it) => (it.status === "fulfilled" ? [it.value] : [])),
    });
    return new Recording(key, queue);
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
    const added = this.#encryptionChain.then(async () => {
      for (let offset = 0; offset < piece.size; offset += MAX_CHUNK_BYTES) {
        const index = (this.#chunkCounts[streamId] = (this.#chunkCounts[streamId] ?? 0) + 1);
        const plaintext = new Uint8Array(await piece.slice(offset, offset + MAX_CHUNK_BYTES).arrayBuffer());
        const envelope = await seal(this.#key, { incidentId: this.queue.plan.id, streamId, mediaType, index }, plaintext);
        const times = { started_at: timeAt(offset), ended_at: timeAt(offset + MAX_CHUNK_BYTES) };
        const facts = { stream_id: streamId, chunk_index: index, media_type: mediaType, ...times, sha256_hex: toHex(await sha256(envelope)) };
        await this.queue.push({ facts, envelope });
      }
    });
    this.#encryptionChain = added.catch(() => {});
    return added;
  }

  /**
   * @param {boolean} stoppedByUser Whether the user stopped the recording. Only then is the
   *   incident closed.
   * @returns {Promise<void>}
   */
  async end(stoppedByUser) {
    await this.#encryptionChain;
    this.#key.bytes.fill(0);
    await this.queue.end(this.#chunkCounts, stoppedByUser);
  }
}
