// Collects bytes into a Blob, which the browser can keep on disk instead of in the page's memory.

/** @import { Bytes } from "../bytes.js" */

const BATCH_BYTES = 1 << 20;

export class BlobWriter {
  /** @type {Blob[]} */
  #batches = [];
  /** @type {Bytes[]} */
  #pending = [];
  #pendingSize = 0;
  size = 0;

  /**
   * @param {Bytes} bytes
   * @returns {void}
   */
  write(bytes) {
    // Copy the bytes, because a small view would keep its whole buffer in memory.
    this.#pending.push(bytes.slice());
    this.#pendingSize += bytes.length;
    this.size += bytes.length;
    if (this.#pendingSize >= BATCH_BYTES) {
      this.#batches.push(new Blob(this.#pending));
      [this.#pending, this.#pendingSize] = [[], 0];
    }
  }

  /** @returns {Blob} */
  toBlob() {
    return new Blob([...this.#batches, ...this.#pending]);
  }
}
