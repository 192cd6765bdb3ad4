// Whether what this device was set up with still works. It is asked beforehand, and not when it matters.
// With no answer from the server, nothing is taken to be wrong.

import { Api, Refusal } from "../shared/api.js";
import * as storage from "../shared/storage.js";

/** @import { Device } from "../keys/device.js" */
/** @import { Pin } from "../keys/keyring.js" */

/**
 * @param {Device} device
 * @returns {Promise<boolean>} Whether its token was revoked, or its owner has another key now.
 */
export function isOutdated({ token, publicKey }) {
  return Api.ofDevice(token).list("/v1/account-recipient-keys", "account_recipient_keys").then(
    (keys) => !keys.some((key) => key.public_key === publicKey),
    (error) => error instanceof Refusal && !error.isPassing,
  );
}

/**
 * @param {Device} device
 * @returns {Promise<boolean>} Whether a contact has given up the key that was checked here.
 */
export async function hasChangedContact({ account, token }) {
  try {
    const listed = await Api.ofDevice(token).list("/v1/contact-public-keys", "contact_public_keys");
    const isCurrent = (/** @type {Pin} */ pin) => listed.some((key) => key.public_key_id === pin.keyId && !key.replaced_by_holder);
    return !(await storage.all("pins", account)).every(isCurrent);
  } catch {
    return false;
  }
}
