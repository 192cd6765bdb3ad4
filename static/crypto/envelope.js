// Encrypts and decrypts one chunk. docs/safety/formats.md specifies the envelope format.

import { concat, fromBase64Url, random, toBase32, toBase64Url, utf8 } from "../bytes.js";

/** @import { Bytes } from "../bytes.js" */
/** @typedef {{id: string, bytes: Bytes}} MediaKey Kept only in memory, never stored. */
/** @typedef {{incidentId: string, streamId: string, mediaType: string, index: number}} ChunkAddress */

const MAGIC = "SRCENC1\n";
const HEADER_START = MAGIC.length + 4;
const MAX_HEADER_BYTES = 16 * 1024;
export const FORMAT = { version: 1, scheme: "safety-recorder-chunk-encryption-v1", algorithm: "AES-256-GCM" };

/** @returns {MediaKey} */
export function newMediaKey() {
  return { id: `mk_${toBase32(random(15)).toLowerCase()}`, bytes: random(32) };
}

/**
 * @param {Bytes} key
 * @returns {Promise<CryptoKey>}
 */
export function importAesKey(key) {
  return crypto.subtle.importKey("raw", key, "AES-GCM", false, ["encrypt", "decrypt"]);
}

/**
 * @param {ChunkAddress} address
 * @returns {string}
 */
function associatedData({ incidentId, streamId, mediaType, index }) {
  return `SafetyRecorderChunk:v1\nincident_id=${incidentId}\nstream_id=${streamId}\nmedia_type=${mediaType}\nchunk_index=${index}\n`;
}

/**
 * @param {MediaKey} key
 * @param {ChunkAddress} address
 * @param {Bytes} plaintext
 * @returns {Promise<Bytes>}
 */
export async function seal(key, address, plaintext) {
  const [iv, aad] = [random(12), associatedData(address)];
  const header = utf8(JSON.stringify({ ...FORMAT, key_id: key.id, nonce_b64: toBase64Url(iv), aad }));
  const length = new Uint8Array(4);
  new DataView(length.buffer).setUint32(0, header.length);
  const ciphertext = await crypto.subtle.encrypt({ name: "AES-GCM", iv, additionalData: utf8(aad) }, await importAesKey(key.bytes), plaintext);
  return concat(utf8(MAGIC), length, header, new Uint8Array(ciphertext));
}

/**
 * @param {Bytes} envelope
 * @returns {{iv: Bytes, ciphertext: Bytes} | undefined}
 */
function parseEnvelope(envelope) {
  const text = (/** @type {number} */ from, /** @type {number} */ to) => new TextDecoder().decode(envelope.subarray(from, to));
  try {
    const length = new DataView(envelope.buffer, envelope.byteOffset, envelope.length).getUint32(MAGIC.length);
    const header = text(0, MAGIC.length) === MAGIC && length <= MAX_HEADER_BYTES && JSON.parse(text(HEADER_START, HEADER_START + length));
    const isKnown = Object.entries(FORMAT).every(([field, value]) => header[field] === value);
    return isKnown ? { iv: fromBase64Url(header.nonce_b64), ciphertext: envelope.subarray(HEADER_START + length) } : undefined;
  } catch {
    return undefined;
  }
}

/**
 * @param {MediaKey[]} keys
 * @param {ChunkAddress} address Where the chunk was fetched from. The address in the envelope's
 *   header is not trusted.
 * @param {Bytes} envelope
 * @returns {Promise<Bytes | undefined>} Undefined if the chunk was altered, moved or encrypted with
 *   another key.
 */
export async function open(keys, address, envelope) {
  const parts = parseEnvelope(envelope);
  if (parts?.iv.length !== 12) {
    return undefined;
  }
  const cipher = { name: "AES-GCM", iv: parts.iv, additionalData: utf8(associatedData(address)) };
  for (const key of keys) {
    const plaintext = await crypto.subtle.decrypt(cipher, await importAesKey(key.bytes), parts.ciphertext).catch(() => undefined);
    if (plaintext) {
      return new Uint8Array(plaintext);
    }
  }
  return undefined;
}
