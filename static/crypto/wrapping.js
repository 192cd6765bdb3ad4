// Wraps a media key for one person with HPKE (RFC 9180): base mode, DHKEM(P-256, HKDF-SHA256),
// HKDF-SHA256 and AES-256-GCM. WebCrypto has the parts, and this is only how they are put together.

import { concat, fromBase64Url, sha256, toBase32, toBase64Url, utf8 } from "../bytes.js";
import { aes } from "./envelope.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { MediaKey } from "./envelope.js" */
/** @typedef {{publicKey: string, privateKey: CryptoKey}} KeyPair The public key is as the server lists it. */
/** @typedef {{media_key_id: string, wrapped_key_ciphertext: string}} Wrapped */
/** @typedef {{grant_id: string} | {recipient_key_id: string}} Recipient */

export const WRAPPING_ALGORITHM = "hpke-p256-sha256-aes256gcm";
export const CURVE = { name: "ECDH", namedCurve: "P-256" };

const POINT_LENGTH = 65;
const NOTHING = new Uint8Array();
const KEM_SUITE = concat(utf8("HPKE-v1KEM"), [0, 0x10]);
const HPKE_SUITE = concat(utf8("HPKE-v1HPKE"), [0, 0x10, 0, 1, 0, 2]);

/**
 * @param {Bytes} key
 * @param {Bytes} message
 * @returns {Promise<Bytes>}
 */
async function hmac(key, message) {
  // WebCrypto refuses an empty key, which HMAC pads with zeros anyway.
  const usable = await crypto.subtle.importKey("raw", key.length ? key : new Uint8Array(32), { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  return new Uint8Array(await crypto.subtle.sign("HMAC", usable, message));
}

/** @type {(suite: Bytes, salt: Bytes, label: string, input: Bytes) => Promise<Bytes>} */
const extract = (suite, salt, label, input) => hmac(salt, concat(suite, utf8(label), input));

/**
 * Nothing here is longer than one block of the hash.
 * @type {(suite: Bytes, key: Bytes, label: string, info: Bytes, length: number) => Promise<Bytes>}
 */
const expand = async (suite, key, label, info, length) => (await hmac(key, concat([0, length], suite, utf8(label), info, [1]))).slice(0, length);

/**
 * Both sides come to the same cipher: each has one private key, and the other's point.
 * @param {CryptoKey} privateKey
 * @param {Bytes} otherPoint
 * @param {Bytes} bothPoints The sender's, then the recipient's.
 * @param {string} incidentId
 * @param {string} keyId
 * @returns {Promise<[AesGcmParams, CryptoKey]>}
 */
async function agree(privateKey, otherPoint, bothPoints, incidentId, keyId) {
  const other = await crypto.subtle.importKey("raw", otherPoint, CURVE, false, []);
  const product = new Uint8Array(await crypto.subtle.deriveBits({ name: "ECDH", public: other }, privateKey, 256));
  const shared = await expand(KEM_SUITE, await extract(KEM_SUITE, NOTHING, "eae_prk", product), "shared_secret", bothPoints, 32);

  const info = utf8(`PurserMediaKey:v1\nincident_id=${incidentId}\nkey_id=${keyId}\n`);
  const context = concat([0], await extract(HPKE_SUITE, NOTHING, "psk_id_hash", NOTHING), await extract(HPKE_SUITE, NOTHING, "info_hash", info));
  const secret = await extract(HPKE_SUITE, shared, "secret", NOTHING);
  const iv = await expand(HPKE_SUITE, secret, "base_nonce", context, 12);
  return [{ name: "AES-GCM", iv }, await aes(await expand(HPKE_SUITE, secret, "key", context, 32))];
}

/**
 * @param {string} publicKey
 * @param {string} incidentId
 * @param {MediaKey} key
 * @returns {Promise<Wrapped>}
 */
export async function wrap(publicKey, incidentId, key) {
  const once = await crypto.subtle.generateKey(CURVE, false, ["deriveBits"]);
  const [sender, recipient] = [new Uint8Array(await crypto.subtle.exportKey("raw", once.publicKey)), fromBase64Url(publicKey)];
  const cipher = await agree(once.privateKey, recipient, concat(sender, recipient), incidentId, key.id);
  const sealed = new Uint8Array(await crypto.subtle.encrypt(...cipher, key.bytes));
  return { media_key_id: key.id, wrapped_key_ciphertext: toBase64Url(concat(sender, sealed)) };
}

/**
 * What the server takes, to deliver it to one recipient.
 * @param {Wrapped} wrapped
 * @param {Recipient} recipient
 * @returns {object}
 */
export function addressed(wrapped, recipient) {
  return { ...wrapped, ...recipient, wrapping_algorithm: WRAPPING_ALGORITHM, wrapping_algorithm_version: "1" };
}

/**
 * @param {KeyPair} pair
 * @param {string} incidentId
 * @param {Wrapped} wrapped
 * @returns {Promise<MediaKey | undefined>} Nothing if it was wrapped for anyone or anything else.
 */
export async function unwrap({ publicKey, privateKey }, incidentId, { media_key_id: id, wrapped_key_ciphertext }) {
  try {
    const whole = fromBase64Url(wrapped_key_ciphertext);
    const sender = whole.subarray(0, POINT_LENGTH);
    const cipher = await agree(privateKey, sender, concat(sender, fromBase64Url(publicKey)), incidentId, id);
    const bytes = new Uint8Array(await crypto.subtle.decrypt(...cipher, whole.subarray(POINT_LENGTH)));
    return bytes.length === 32 ? { id, bytes } : undefined;
  } catch {
    return undefined;
  }
}

/**
 * 100 bits of its hash, in a form that can be read out over the phone.
 * @param {string} publicKey
 * @returns {Promise<string>}
 */
export async function fingerprint(publicKey) {
  return toBase32(await sha256(fromBase64Url(publicKey))).slice(0, 20).replace(/(.{4})(?!$)/g, "$1-");
}

/**
 * However it was typed. The alphabet has no 0, 1 or 8, so those are the letters that they resemble.
 * @template {{public_key: string}} Listed
 * @param {Listed[]} keys
 * @param {string} typed
 * @returns {Promise<Listed | undefined>}
 */
export async function findByFingerprint(keys, typed) {
  const bare = (/** @type {string} */ text) =>
    text.toUpperCase().replaceAll("0", "O").replaceAll("1", "I").replaceAll("8", "B").replace(/[^A-Z0-9]/g, "");
  if (bare(typed).length !== 20) {
    throw new Error("a fingerprint is five groups of four characters");
  }
  for (const key of keys) {
    if (bare(await fingerprint(key.public_key).catch(() => "")) === bare(typed)) {
      return key;
    }
  }
  return undefined;
}
