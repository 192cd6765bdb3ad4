// What one recording has yet to get to the server. It is ciphertext and wrapped keys, on the disk, so
// it outlasts the page and tells nothing to whoever takes the device.

import * as storage from "../shared/storage.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Wrapped } from "../crypto/wrapping.js" */
/**
 * @typedef {object} Plan
 * @property {string} id The incident's.
 * @property {string} account
 * @property {object} incident What opens it.
 * @property {{id: string, seed: string, mediaType: string}[]} streams
 * @property {{keyId: string, wrapped: Wrapped}} [own] Until the server has it.
 * @property {{keyId: string, wrapped: Wrapped}[]} [contacts] For every key that was checked here, until the grants are known.
 * @property {Record<string, number>} [counts] Each stream's chunks, once the recording has ended.
 * @property {boolean} [closes] Whether it was ended on purpose.
 */
/** @typedef {{stream_id: string, chunk_index: number, media_type: string, started_at: string, ended_at: string, sha256_hex: string}} Facts */
/** @typedef {{facts: Facts, envelope: Bytes}} Chunk */

/**
 * A page holds a recording's lock for as long as it lives, so a free one was left behind.
 * @param {string} id
 * @returns {Promise<(() => void) | undefined>} What lets it go.
 */
function takeLock(id) {
  return new Promise((resolve) => {
    navigator.locks.request(id, { ifAvailable: true }, (lock) => (lock ? new Promise((release) => resolve(() => release(undefined))) : resolve(undefined)));
  });
}

/** It fires `change` when there is more to send, and `end` when there will be no more. */
export class Queue extends EventTarget {
  /** @type {Map<number, Chunk | undefined>} By sequence. A chunk is here only if the disk would not take it. */
  #waiting = new Map();
  #pushed = 0;
  /** Whether more may come. */
  isLive = false;
  /** Whether something is only in memory, and would go with the page. */
  isAtRisk = false;
  #isPlanStored = true;
  /** Lets another page take it over. */
  release = () => {};

  /** @param {Plan} plan */
  constructor(plan) {
    super();
    this.plan = plan;
  }

  /**
   * @param {Plan} plan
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
   * @param {string[]} known Those that this page already has.
   * @returns {Promise<Queue[]>} Those of the account's that no page is looking after.
   */
  static async adopt(account, known = []) {
    const queues = [];
    for (const plan of await storage.all("recordings")) {
      const queue = new Queue(plan);
      if (plan.account === account && !known.includes(plan.id) && (await queue.retake()) === "taken") {
        queues.push(queue);
      }
    }
    return queues;
  }

  /**
   * It is read again, since another page may have got further meanwhile.
   * @returns {Promise<"taken" | "busy" | "gone">}
   */
  async retake() {
    const { id } = this.plan;
    const release = await takeLock(id);
    if (!release) {
      return "busy";
    }
    try {
      const [plan, keys] = [await storage.get("recordings", id), await storage.allKeys("chunks", id)];
      if (plan) {
        [this.plan, this.release] = [plan, release];
        this.#waiting = new Map(keys.map(([, sequence]) => [sequence, undefined]));
      }
      return plan ? "taken" : "gone";
    } finally {
      if (this.release !== release) {
        release();
      }
    }
  }

  /** @returns {number} */
  get length() {
    return this.#waiting.size;
  }

  /**
   * A full disk must not stop a recording that the network can still save.
   * @param {Promise<unknown>} writing
   * @returns {Promise<boolean>}
   */
  async #isWritten(writing) {
    const isWritten = await writing.then(() => true, () => false);
    this.isAtRisk ||= !isWritten;
    return isWritten;
  }

  /**
   * @param {Partial<Plan>} change
   * @returns {Promise<void>}
   */
  async update(change) {
    this.#isPlanStored = await this.#isWritten(storage.put("recordings", Object.assign(this.plan, change)));
  }

  /**
   * @param {Chunk} chunk
   * @returns {Promise<void>}
   */
  async push(chunk) {
    // It has the wrapped keys, without which stored chunks are of no use.
    if (!this.#isPlanStored) {
      await this.update({});
    }
    const sequence = ++this.#pushed;
    const isStored = await this.#isWritten(storage.put("chunks", { incidentId: this.plan.id, sequence, ...chunk }));
    this.#waiting.set(sequence, isStored ? undefined : chunk);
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
   * Gives the oldest chunk to `send`, and forgets it only if that succeeds.
   * @param {(chunk: Chunk) => Promise<void>} send
   * @returns {Promise<void>}
   */
  async shift(send) {
    const [[sequence, inMemory]] = this.#waiting;
    const chunk = inMemory ?? (await storage.get("chunks", this.plan.id, sequence));
    if (chunk) {
      await send(chunk);
    }
    this.#waiting.delete(sequence);
    await this.#isWritten(storage.remove("chunks", this.plan.id, sequence));
  }

  /** @returns {Promise<void>} */
  async discard() {
    await this.#isWritten(storage.removeAll("chunks", this.plan.id).then(() => storage.remove("recordings", this.plan.id)));
    this.release();
  }
}
