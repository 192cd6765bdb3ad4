// A user's P-256 key pair, as bytes that can be sealed, and as a key that scripts can use but not read.

import { fromBase64Url, toBase64Url } from "../bytes.js";
import { CURVE } from "./wrapping.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { KeyPair } from "./wrapping.js" */
/** @typedef {{publicKey: string, scalar: Bytes}} RawKey */

/** @returns {Promise<RawKey>} */
export async function generateKey() {
  const pair = await crypto.subtle.generateKey(CURVE, true, ["deriveBits"]);
  const scalar = fromBase64Url((await crypto.subtle.exportKey("jwk", pair.privateKey)).d ?? "");
  return { publicKey: toBase64Url(await crypto.subtle.exportKey("raw", pair.publicKey)), scalar };
}

/**
 * @param {RawKey} key
 * @returns {Promise<KeyPair>} The private key is non-extractable.
 */
export async function importKey({ publicKey, scalar }) {
  const point = fromBase64Url(publicKey);
  const jwk = { kty: "EC", crv: "P-256", d: toBase64Url(scalar), x: toBase64Url(point.slice(1, 33)), y: toBase64Url(point.slice(33)) };
  return { publicKey, privateKey: await crypto.subtle.importKey("jwk", jwk, CURVE, false, ["deriveBits"]) };
}
