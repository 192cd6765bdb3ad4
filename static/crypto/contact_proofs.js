// The MACs that authenticate contacts' keys without the server's help. All of them start from the
// *list key*, which only the owner's private key yields and which cannot decrypt anything.

import { fromBase64Url, toBase64Url, utf8 } from "../bytes.js";
import { deriveSecret } from "./secret_box.js";
import { CURVE } from "./wrapping.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { KeyPair } from "./wrapping.js" */
/** @typedef {{account_id: string, public_key: string}} ListedContact */
/** @typedef {{public_key: string, version: number, contacts: ListedContact[], invitations: string[]}} ListContent */

const LINK_SECRET_BYTES = 16;

/**
 * @param {Bytes} secret
 * @returns {Promise<CryptoKey>} A non-extractable key.
 */
function importMacKey(secret) {
  return crypto.subtle.importKey("raw", secret, { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
}

/**
 * The fields are encoded as JSON, so that a server cannot move text from one field to another.
 * @param {CryptoKey} key
 * @param {...unknown} fields
 * @returns {Promise<ArrayBuffer>}
 */
function mac(key, ...fields) {
  return crypto.subtle.sign("HMAC", key, utf8(JSON.stringify(fields)));
}

/**
 * Derives the list key from the key pair's Diffie-Hellman secret with itself, because that also works
 * for a private key that scripts cannot read.
 * @param {KeyPair} pair
 * @returns {Promise<CryptoKey>}
 */
export async function deriveListKey({ publicKey, privateKey }) {
  const own = await crypto.subtle.importKey("raw", fromBase64Url(publicKey), CURVE, false, []);
  const secret = new Uint8Array(await crypto.subtle.deriveBits({ name: "ECDH", public: own }, privateKey, 256));
  return importMacKey(await deriveSecret(secret, "PurserListKey:v1"));
}

/**
 * @param {CryptoKey} listKey
 * @param {string} owner The owner's account ID.
 * @param {ListContent} list
 * @returns {Promise<string>}
 */
export async function listMac(listKey, owner, { public_key, version, contacts, invitations }) {
  const pairs = contacts.map((it) => [it.account_id, it.public_key]);
  return toBase64Url(await mac(listKey, "PurserVerifiedList:v1", owner, public_key, version, pairs, invitations));
}

/**
 * @param {CryptoKey} listKey
 * @param {string} invitationId
 * @returns {Promise<string>} The secret in the invitation's link. Any of the owner's devices can
 *   compute it again, so it is stored nowhere.
 */
export async function linkSecret(listKey, invitationId) {
  return toBase64Url((await mac(listKey, "PurserInvitation:v1", invitationId)).slice(0, LINK_SECRET_BYTES));
}

/**
 * @param {string} secret The secret in the link.
 * @param {string} owner
 * @param {ListedContact} contact
 * @returns {Promise<string>} Proof that whoever has the link chose this key.
 */
export async function contactProof(secret, owner, { account_id, public_key }) {
  return toBase64Url(await mac(await importMacKey(fromBase64Url(secret)), "PurserContactProof:v1", owner, account_id, public_key));
}
