// Computes a Blob's SHA-256 (FIPS 180-4) and CRC-32 a slice at a time. WebCrypto can hash only data
// that is in memory as a whole.

import { concat } from "../bytes.js";

/** @import { Bytes } from "../bytes.js" */

/** A multiple of SHA-256's block size, so that only the last slice needs padding. */
const SLICE_BYTES = 1 << 20;
const BLOCK_BYTES = 64;

const PRIMES = Array.from({ length: 310 }, (_, at) => at + 2).filter((number, _, all) => all.every((divisor) => divisor >= number || number % divisor));
const first32FractionBits = (/** @type {number} */ number) => (number % 1) * 2 ** 32;
const INITIAL_STATE = Int32Array.from(PRIMES.slice(0, 8), (prime) => first32FractionBits(Math.sqrt(prime)));
const ROUND_CONSTANTS = Int32Array.from(PRIMES, (prime) => first32FractionBits(Math.cbrt(prime)));

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let remainder = byte;
  for (let bit = 0; bit < 8; bit++) {
    remainder = (remainder >>> 1) ^ (remainder & 1 ? 0xedb88320 : 0);
  }
  return remainder;
});

/**
 * @param {number} word
 * @param {number} bits
 * @returns {number}
 */
function rotate(word, bits) {
  return (word >>> bits) | (word << (32 - bits));
}

/**
 * @param {Int32Array} state Updated in place.
 * @param {Bytes} blocks Whole blocks.
 * @returns {void}
 */
function updateSha256(state, blocks) {
  const [view, words] = [new DataView(blocks.buffer, blocks.byteOffset), new Int32Array(64)];
  for (let offset = 0; offset < blocks.length; offset += BLOCK_BYTES) {
    let [a, b, c, d, e, f, g, h] = state;
    for (let round = 0; round < 64; round++) {
      if (round < 16) {
        words[round] = view.getInt32(offset + round * 4);
      } else {
        const far = words[round - 15];
        const near = words[round - 2];
        words[round] = words[round - 16] + (rotate(far, 7) ^ rotate(far, 18) ^ (far >>> 3)) + words[round - 7] + (rotate(near, 17) ^ rotate(near, 19) ^ (near >>> 10));
      }
      const t1 = (h + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + ((e & f) ^ (~e & g)) + ROUND_CONSTANTS[round] + words[round]) | 0;
      const t2 = ((rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + ((a & b) ^ (a & c) ^ (b & c))) | 0;
      h = g;
      g = f;
      f = e;
      e = (d + t1) | 0;
      d = c;
      c = b;
      b = a;
      a = (t1 + t2) | 0;
    }
    [a, b, c, d, e, f, g, h].forEach((word, at) => (state[at] += word));
  }
}

/**
 * @param {number} size The message's length in bytes.
 * @returns {Bytes}
 */
function sha256Padding(size) {
  const padding = new Uint8Array(BLOCK_BYTES - ((size + 8) % BLOCK_BYTES) + 8);
  padding[0] = 0x80;
  new DataView(padding.buffer).setBigUint64(padding.length - 8, BigInt(size) * 8n);
  return padding;
}

/**
 * @param {number} crc
 * @param {Bytes} bytes
 * @returns {number}
 */
function updateCrc32(crc, bytes) {
  let remainder = ~crc;
  for (let at = 0; at < bytes.length; at++) {
    remainder = CRC_TABLE[(remainder ^ bytes[at]) & 0xff] ^ (remainder >>> 8);
  }
  return ~remainder >>> 0;
}

/**
 * @param {Blob} blob
 * @param {(bytes: number) => void} onRead
 * @returns {Promise<{sha256: string, crc32: number}>}
 */
export async function checksums(blob, onRead = () => {}) {
  const state = INITIAL_STATE.slice();
  let crc32 = 0;
  for (let offset = 0; offset <= blob.size; offset += SLICE_BYTES) {
    const slice = new Uint8Array(await blob.slice(offset, offset + SLICE_BYTES).arrayBuffer());
    crc32 = updateCrc32(crc32, slice);
    updateSha256(state, slice.length < SLICE_BYTES ? concat(slice, sha256Padding(blob.size)) : slice);
    onRead(slice.length);
  }
  return { sha256: Array.from(state, (word) => (word >>> 0).toString(16).padStart(8, "0")).join(""), crc32 };
}
