// Keeps the secrets that unlock the user's key for the life of one tab, so that signing in with a
// passkey or a phrase also unlocks the key on the pages that follow.

import { fromBase64Url, toBase64Url } from "../bytes.js";

/** @import { Bytes } from "../bytes.js" */

const STORAGE_KEY = "unlock-secrets";

/** @returns {Bytes[]} */
export function unlockSecrets() {
  return sessionStorage.getItem(STORAGE_KEY)?.split(" ").map(fromBase64Url) ?? [];
}

/**
 * @param {Bytes} secret
 * @returns {void}
 */
export function rememberUnlockSecret(secret) {
  sessionStorage.setItem(STORAGE_KEY, [...new Set([...unlockSecrets(), secret].map(toBase64Url))].join(" "));
}

/** @returns {void} */
export function forgetUnlockSecrets() {
  sessionStorage.removeItem(STORAGE_KEY);
}
