// Derives secrets from a high-entropy secret, and encrypts small values under one.

import { concat, fromBase64Url, random, toBase64Url, utf8 } from "../bytes.js";
import { importAesKey } from "./envelope.js";

/** @import { Bytes } from "../bytes.js" */

const NONCE_BYTES = 12;

/**
 * HKDF-SHA256 with no salt.
 * @param {Bytes} secret
 * @param {string} purpose Secrets for different purposes are unrelated.
 * @returns {Promise<Bytes>} 32 bytes.
 */
export async function deriveSecret(secret, purpose) {
  const material = await crypto.subtle.importKey("raw", secret, "HKDF", false, ["deriveBits"]);
  return new Uint8Array(await crypto.subtle.deriveBits({ name: "HKDF", hash: "SHA-256", salt: new Uint8Array(), info: utf8(purpose) }, material, 256));
}

/**
 * @param {Bytes} secret
 * @param {string} purpose The box opens only for the same purpose.
 * @param {Bytes} content
 * @returns {Promise<string>} The nonce and the AES-256-GCM ciphertext, in base64url.
 */
export async function sealBox(secret, purpose, content) {
  const [iv, key] = [random(NONCE_BYTES), await importAesKey(await deriveSecret(secret, purpose))];
  return toBase64Url(concat(iv, new Uint8Array(await crypto.subtle.encrypt({ name: "AES-GCM", iv }, key, content))));
}

/**
 * @param {Bytes} secret
 * @param {string} purpose
 * @param {string} box
 * @returns {Promise<Bytes | undefined>} Undefined if the box is damaged or was sealed differently.
 */
export async function openBox(secret, purpose, box) {
  try {
    const [bytes, key] = [fromBase64Url(box), await importAesKey(await deriveSecret(secret, purpose))];
    return new Uint8Array(await crypto.subtle.decrypt({ name: "AES-GCM", iv: bytes.subarray(0, NONCE_BYTES) }, key, bytes.subarray(NONCE_BYTES)));
  } catch {
    return undefined;
  }
}
