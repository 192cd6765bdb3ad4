// One recording's upload queue. It is stored in IndexedDB, so it survives the page closing. Media
// is stored as ciphertext and keys are wrapped, so someone who takes the device cannot play it.

import * as storage from "../shared/storage.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { WrappedKey } from "../crypto/wrapping.js" */
/** @typedef {{keyId: string, wrapped: WrappedKey}} KeyFor */
/**
 * @typedef {object} UploadPlan
 * @property {string} id The incident's ID.
 * @property {string} account
 * @property {{started_at?: string, id_seed: string}} incident The request body that creates the incident.
 * @property {{id: string, seed: string, mediaType: string}[]} streams
 * @property {KeyFor} [own] The media key wrapped for the owner.
 *   Removed once the server has it.
 * @property {KeyFor[]} [contacts] The media key wrapped for each
 *   pinned contact key. Removed once the contacts with a grant have been sent theirs.
 * @property {Record<string, number>} [counts] Each stream's chunk count, set when the recording
 *   ends.
 * @property {boolean} [closes] Whether to close the incident, which is true if the user stopped the
 *   recording.
 */
/** @typedef {{stream_id: string, chunk_index: number, media_type: string, started_at: string, ended_at: string, sha256_hex: string}} ChunkMetadata */
/** @typedef {{facts: ChunkMetadata, envelope: Bytes}} Chunk */

/** How many of a reloaded queue's newest chunks are searched for a position. */
const POSITION_SEARCH_DEPTH = 30;

/**
 * Tries to take a recording's Web Lock. The page that uploads a recording holds its lock, so a free
 * lock means that the recording was abandoned.
 * @param {string} id
 * @returns {Promise<(() => void) | undefined>} A function that releases the lock, or undefined if
 *   the lock is already held.
 */
function takeLock(id) {
  return new Promise((resolve) => {
    navigator.locks.request(id, { ifAvailable: true }, (lock) => (lock ? new Promise((release) => resolve(() => release(undefined))) : resolve(undefined)));
  });
}

/** Fires `change` when a chunk is queued, and `end` when the recording ends. */
export class Queue extends EventTarget {
  /**
   * @type {Map<number, Chunk | undefined>} Unsent chunks by sequence number. The value is undefined
   *   unless the chunk could not be written to disk.
   */
  #unsent = new Map();
  #lastSequence = 0;
  /** The sequence number of the newest location chunk, which is sent ahead of any backlog. */
  #newestPosition = 0;
  #wasLastOutOfTurn = false;
  /** Whether the recording is still in progress. */
  isLive = false;
  /** Whether a disk write failed, so that closing the page could lose data. */
  hasUnsavedData = false;
  #isPlanStored = true;
  /** Releases the lock, so that another page can take over the queue. */
  release = () => {};

  /** @param {UploadPlan} plan */
  constructor(plan) {
    super();
    this.plan = plan;
  }

  /**
   * @param {UploadPlan} plan
   * @returns {Promise<Queue>}
   */
  static async create(plan) {
    const queue = new Queue(plan);
    queue.release = (await takeLock(plan.id)) ?? queue.release;
    queue.isLive = true;
    await queue.update({});
    return queue;
  }

  /**
   * @param {string} account
   * @param {string[]} knownIds IDs of the recordings that this page already has.
   * @returns {Promise<Queue[]>} The account's queues that no other page had locked.
   */
  static async claimAbandoned(account, knownIds = []) {
    const queues = [];
    for (const plan of await storage.all("recordings")) {
      const queue = new Queue(plan);
      if (plan.account === account && !knownIds.includes(plan.id) && (await queue.reclaim()) === "taken") {
        queues.push(queue);
      }
    }
    return queues;
  }

  /**
   * Takes the lock and reloads the queue from disk, since another page may have uploaded part of
   * it.
   * @returns {Promise<"taken" | "busy" | "gone">}
   */
  async reclaim() {
    const { id } = this.plan;
    const release = await takeLock(id);
    if (!release) {
      return "busy";
    }
    try {
      const [plan, keys] = [await storage.get("recordings", id), await storage.allKeys("chunks", id)];
      if (plan) {
        [this.plan, this.release] = [plan, release];
        this.#unsent = new Map(keys.map(([, sequence]) => [sequence, undefined]));
        await this.#findNewestPosition();
      }
      return plan ? "taken" : "gone";
    } finally {
      if (this.release !== release) {
        release();
      }
    }
  }

  /** @returns {Promise<void>} */
  async #findNewestPosition() {
    for (const sequence of [...this.#unsent.keys()].slice(-POSITION_SEARCH_DEPTH).reverse()) {
      if ((await this.#read(sequence))?.facts.media_type === "location") {
        this.#newestPosition = sequence;
        return;
      }
    }
  }

  /**
   * @param {number} sequence
   * @returns {Promise<Chunk | undefined>}
   */
  async #read(sequence) {
    return this.#unsent.get(sequence) ?? storage.get("chunks", this.plan.id, sequence);
  }

  /** @returns {Promise<string | undefined>} A queue from an earlier release has only its chunks' times. */
  async startedAt() {
    const [oldest] = this.#unsent.keys();
    return this.plan.incident.started_at ?? (oldest ? (await this.#read(oldest))?.facts.started_at : undefined);
  }

  /** @returns {number} */
  get length() {
    return this.#unsent.size;
  }

  /**
   * Records a failed write instead of throwing. A full disk must not stop a recording that can
   * still be uploaded.
   * @param {Promise<unknown>} writing
   * @returns {Promise<boolean>}
   */
  async #tryWrite(writing) {
    const isWritten = await writing.then(() => true, () => false);
    this.hasUnsavedData ||= !isWritten;
    return isWritten;
  }

  /**
   * @param {Partial<UploadPlan>} change
   * @returns {Promise<void>}
   */
  async update(change) {
    this.#isPlanStored = await this.#tryWrite(storage.put("recordings", Object.assign(this.plan, change)));
  }

  /**
   * @param {Chunk} chunk
   * @returns {Promise<void>}
   */
  async push(chunk) {
    // Retry storing the plan. Stored chunks are useless without its wrapped keys.
    if (!this.#isPlanStored) {
      await this.update({});
    }
    const sequence = ++this.#lastSequence;
    const isStored = await this.#tryWrite(storage.put("chunks", { incidentId: this.plan.id, sequence, ...chunk }));
    this.#unsent.set(sequence, isStored ? undefined : chunk);
    this.#newestPosition = chunk.facts.media_type === "location" ? sequence : this.#newestPosition;
    this.dispatchEvent(new Event("change"));
  }

  /**
   * @param {Record<string, number>} counts
   * @param {boolean} closes
   * @returns {Promise<void>}
   */
  async end(counts, closes) {
    await this.update({ counts, closes });
    this.isLive = false;
    this.dispatchEvent(new Event("end"));
  }

  /**
   * Passes the newest position or else the oldest chunk to `send`, and removes it from the queue only
   * if that succeeds. Positions take at most every other turn, so that they cannot starve the sound.
   * @param {(chunk: Chunk) => Promise<void>} send
   * @returns {Promise<void>}
   */
  async shift(send) {
    const isOutOfTurn = !this.#wasLastOutOfTurn && this.#unsent.has(this.#newestPosition);
    const [sequence] = isOutOfTurn ? [this.#newestPosition] : this.#unsent.keys();
    const chunk = await this.#read(sequence);
    if (chunk) {
      await send(chunk);
    }
    this.#unsent.delete(sequence);
    this.#wasLastOutOfTurn = isOutOfTurn;
    await this.#tryWrite(storage.remove("chunks", this.plan.id, sequence));
  }

  /** @returns {Promise<void>} */
  async discard() {
    await this.#tryWrite(storage.removeAll("chunks", this.plan.id).then(() => storage.remove("recordings", this.plan.id)));
    this.release();
  }
}
