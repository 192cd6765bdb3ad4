// The copies of a user's private keys that the server keeps, each encrypted with the secret of a
// passkey or a recovery phrase.

import { openBox, sealBox } from "../crypto/secret_box.js";
import { redirectOnStepUp } from "../shared/api.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { RawKey } from "../crypto/key_pair.js" */
/** @import { Api } from "../shared/api.js" */
/** @typedef {{public_key: string, passkey_id: string | null, ciphertext: string}} SealedKey */

const SEALED_KEYS = "/v1/account/sealed-keys";

/**
 * Binds a box to its public key, so that opening it also proves which public key is the user's.
 * @param {string} publicKey
 * @returns {string}
 */
function purposeFor(publicKey) {
  return `PurserSealedKey:v1\npublic_key=${publicKey}\n`;
}

/**
 * @param {Api} api
 * @returns {Promise<SealedKey[]>}
 */
export async function listSealedKeys(api) {
  return (await api.json(SEALED_KEYS)).sealed_keys;
}

/**
 * @param {Api} api
 * @param {Bytes[]} secrets
 * @returns {Promise<RawKey[]>} The keys that any of the secrets opens.
 */
export async function openSealedKeys(api, secrets) {
  const keys = [];
  for (const { public_key: publicKey, ciphertext } of secrets.length ? await listSealedKeys(api) : []) {
    for (const secret of secrets) {
      const scalar = await openBox(secret, purposeFor(publicKey), ciphertext);
      keys.push(...(scalar ? [{ publicKey, scalar }] : []));
    }
  }
  return keys;
}

/**
 * @param {Api} api
 * @param {RawKey[]} keys
 * @param {Bytes} secret
 * @param {{credential_id: string} | {sign_in_secret: string}} source Where the secret comes from.
 * @returns {Promise<void>}
 */
export async function storeSealedKeys(api, keys, secret, source) {
  for (const { publicKey, scalar } of keys) {
    const ciphertext = await sealBox(secret, purposeFor(publicKey), scalar);
    await redirectOnStepUp(api.post(SEALED_KEYS, { public_key: publicKey, ciphertext, ...source }));
  }
}
