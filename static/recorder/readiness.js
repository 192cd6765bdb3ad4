// Checks that this device's token and keys are still valid, so that the user is warned before an
// emergency. If the server is unreachable, the checks report no problem.

import { Api, ApiError } from "../shared/api.js";
import * as storage from "../shared/storage.js";

/** @import { Device } from "../keys/device.js" */
/** @import { Pin } from "../keys/keyring.js" */

/**
 * @param {Device} device
 * @returns {Promise<boolean>} Whether the device's token was revoked or the owner's key has
 *   changed.
 */
export function isOutdated({ token, publicKey }) {
  return Api.forDevice(token).list("/v1/account-recipient-keys", "account_recipient_keys").then(
    (keys) => !keys.some((key) => key.public_key === publicKey),
    (error) => error instanceof ApiError && !error.isTransient,
  );
}

/**
 * @param {Device} device
 * @returns {Promise<boolean>} Whether a contact has replaced a key that is pinned in this browser.
 */
export async function hasChangedContact({ account, token }) {
  try {
    const listed = await Api.forDevice(token).list("/v1/contact-public-keys", "contact_public_keys");
    const isCurrent = (/** @type {Pin} */ pin) => listed.some((key) => key.public_key_id === pin.keyId && !key.replaced_by_holder);
    return !(await storage.all("pins", account)).every(isCurrent);
  } catch {
    return false;
  }
}
