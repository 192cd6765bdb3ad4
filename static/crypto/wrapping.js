// Wraps a media key for one recipient with HPKE (RFC 9180): base mode, DHKEM(P-256, HKDF-SHA256),
// HKDF-SHA256 and AES-256-GCM. WebCrypto provides the primitives; this module only combines them.

import { concat, fromBase64Url, sha256, toBase32, toBase64Url, utf8 } from "../bytes.js";
import { importAesKey } from "./envelope.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { MediaKey } from "./envelope.js" */
/**
 * @typedef {{publicKey: string, privateKey: CryptoKey}} KeyPair `publicKey` is base64url, as in the
 *   API.
 */
/** @typedef {{media_key_id: string, wrapped_key_ciphertext: string}} WrappedKey */
/** @typedef {{grant_id: string} | {recipient_key_id: string}} Recipient */

export const WRAPPING_ALGORITHM = "hpke-p256-sha256-aes256gcm";
export const CURVE = { name: "ECDH", namedCurve: "P-256" };

const POINT_LENGTH = 65;
const EMPTY = new Uint8Array();
const KEM_SUITE = concat(utf8("HPKE-v1KEM"), [0, 0x10]);
const HPKE_SUITE = concat(utf8("HPKE-v1HPKE"), [0, 0x10, 0, 1, 0, 2]);

/**
 * @param {Bytes} key
 * @param {Bytes} message
 * @returns {Promise<Bytes>}
 */
async function hmac(key, message) {
  // WebCrypto rejects an empty key. HMAC pads keys with zeros, so an all-zero key is equivalent.
  const hmacKey = await crypto.subtle.importKey("raw", key.length ? key : new Uint8Array(32), { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  return new Uint8Array(await crypto.subtle.sign("HMAC", hmacKey, message));
}

/** @type {(suite: Bytes, salt: Bytes, label: string, input: Bytes) => Promise<Bytes>} */
const labeledExtract = (suite, salt, label, input) => hmac(salt, concat(suite, utf8(label), input));

/**
 * HPKE's LabeledExpand, limited to one hash block of output. No caller needs more.
 * @type {(suite: Bytes, key: Bytes, label: string, info: Bytes, length: number) => Promise<Bytes>}
 */
const labeledExpand = async (suite, key, label, info, length) => (await hmac(key, concat([0, length], suite, utf8(label), info, [1]))).slice(0, length);

/**
 * Derives the AES-GCM key and nonce. Sender and recipient get the same result, each from their own
 * private key and the other's public key.
 * @param {CryptoKey} privateKey
 * @param {Bytes} peerPoint
 * @param {Bytes} kemContext The sender's public key followed by the recipient's.
 * @param {string} incidentId
 * @param {string} keyId
 * @returns {Promise<[AesGcmParams, CryptoKey]>}
 */
async function deriveCipher(privateKey, peerPoint, kemContext, incidentId, keyId) {
  const peerKey = await crypto.subtle.importKey("raw", peerPoint, CURVE, false, []);
  const ecdhSecret = new Uint8Array(await crypto.subtle.deriveBits({ name: "ECDH", public: peerKey }, privateKey, 256));
  const shared = await labeledExpand(KEM_SUITE, await labeledExtract(KEM_SUITE, EMPTY, "eae_prk", ecdhSecret), "shared_secret", kemContext, 32);

  const info = utf8(`PurserMediaKey:v1\nincident_id=${incidentId}\nkey_id=${keyId}\n`);
  const context = concat([0], await labeledExtract(HPKE_SUITE, EMPTY, "psk_id_hash", EMPTY), await labeledExtract(HPKE_SUITE, EMPTY, "info_hash", info));
  const secret = await labeledExtract(HPKE_SUITE, shared, "secret", EMPTY);
  const iv = await labeledExpand(HPKE_SUITE, secret, "base_nonce", context, 12);
  return [{ name: "AES-GCM", iv }, await importAesKey(await labeledExpand(HPKE_SUITE, secret, "key", context, 32))];
}

/**
 * @param {string} publicKey
 * @param {string} incidentId
 * @param {MediaKey} key
 * @returns {Promise<WrappedKey>}
 */
export async function wrap(publicKey, incidentId, key) {
  const ephemeral = await crypto.subtle.generateKey(CURVE, false, ["deriveBits"]);
  const [sender, recipient] = [new Uint8Array(await crypto.subtle.exportKey("raw", ephemeral.publicKey)), fromBase64Url(publicKey)];
  const cipher = await deriveCipher(ephemeral.privateKey, recipient, concat(sender, recipient), incidentId, key.id);
  const sealed = new Uint8Array(await crypto.subtle.encrypt(...cipher, key.bytes));
  return { media_key_id: key.id, wrapped_key_ciphertext: toBase64Url(concat(sender, sealed)) };
}

/**
 * Builds the request body that stores a wrapped key for one recipient.
 * @param {WrappedKey} wrapped
 * @param {Recipient} recipient
 * @returns {object}
 */
export function wrappedKeyRequest(wrapped, recipient) {
  return { ...wrapped, ...recipient, wrapping_algorithm: WRAPPING_ALGORITHM, wrapping_algorithm_version: "1" };
}

/**
 * @param {KeyPair} pair
 * @param {string} incidentId
 * @param {WrappedKey} wrapped
 * @returns {Promise<MediaKey | undefined>} Undefined if the key was wrapped for another recipient,
 *   incident or key ID.
 */
export async function unwrap({ publicKey, privateKey }, incidentId, { media_key_id: id, wrapped_key_ciphertext }) {
  try {
    const decoded = fromBase64Url(wrapped_key_ciphertext);
    const sender = decoded.subarray(0, POINT_LENGTH);
    const cipher = await deriveCipher(privateKey, sender, concat(sender, fromBase64Url(publicKey)), incidentId, id);
    const bytes = new Uint8Array(await crypto.subtle.decrypt(...cipher, decoded.subarray(POINT_LENGTH)));
    return bytes.length === 32 ? { id, bytes } : undefined;
  } catch {
    return undefined;
  }
}

/**
 * The first 100 bits of a public key's hash, formatted for reading out over the phone.
 * @param {string} publicKey
 * @returns {Promise<string>}
 */
export async function fingerprint(publicKey) {
  return toBase32(await sha256(fromBase64Url(publicKey))).slice(0, 20).replace(/(.{4})(?!$)/g, "$1-");
}

/**
 * Finds a key by its fingerprint, ignoring case and separators. Base32 has no 0, 1 or 8, so those
 * digits are read as O, I and B.
 * @template {{public_key: string}} Key
 * @param {Key[]} keys
 * @param {string} typed
 * @returns {Promise<Key | undefined>}
 */
export async function findByFingerprint(keys, typed) {
  const normalize = (/** @type {string} */ text) =>
    text.toUpperCase().replaceAll("0", "O").replaceAll("1", "I").replaceAll("8", "B").replace(/[^A-Z0-9]/g, "");
  if (normalize(typed).length !== 20) {
    throw new Error("a fingerprint is five groups of four characters");
  }
  for (const key of keys) {
    if (normalize(await fingerprint(key.public_key).catch(() => "")) === normalize(typed)) {
      return key;
    }
  }
  return undefined;
}
