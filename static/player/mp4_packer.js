// Passes a fragmented MP4 recording on unchanged, except that it resumes at a fragment after a gap.

/** @import { Bytes } from "../bytes.js" */
/** @import { Packer } from "./containers.js" */

/** @implements {Packer} */
export class Mp4Packer {
  #findFragment;
  #followsGap = false;
  /** @type {Packer["heldPictures"]} */
  heldPictures = [];
  splitsFrames = true;
  packedSeconds = 0;

  /** @param {(bytes: Bytes) => number} findFragment Returns a negative number if there is none. */
  constructor(findFragment) {
    this.#findFragment = findFragment;
  }

  /**
   * @param {Bytes} piece
   * @returns {Bytes}
   */
  push(piece) {
    const start = this.#followsGap ? this.#findFragment(piece) : 0;
    this.#followsGap = start < 0;
    return piece.subarray(start < 0 ? piece.length : start);
  }

  /** @returns {Bytes} */
  flush() {
    return new Uint8Array();
  }

  /** @returns {void} */
  markGap() {
    this.#followsGap = true;
  }

  /** @returns {void} */
  restart() {
    this.markGap();
  }
}
