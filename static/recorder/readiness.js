// What this device knows about its own set-up and about who would be alerted, so that the user is
// warned before an emergency.

import { syncContacts } from "../contacts/verified_list.js";
import { Api, ApiError, isTransient } from "../shared/api.js";
import * as storage from "../shared/storage.js";

/** @import { Pin, Verification } from "../contacts/verified_list.js" */
/** @import { Device } from "../keys/device.js" */
/**
 * @typedef {object} Readiness The server's calculation, which names nobody to a capture device.
 * @property {string} summary
 * @property {string[]} problems
 * @property {{contact_public_key_id: string, delivery: string}[]} recipients
 * @property {object | null} plan
 */

/**
 * @param {Device} device
 * @returns {Promise<boolean>} Whether the device's token was revoked or the owner's key has changed.
 *   False if the server is unreachable.
 */
export function isOutdated({ token, publicKey }) {
  return Api.forDevice(token).list("/v1/account-recipient-keys", "account_recipient_keys").then(
    (keys) => !keys.some((key) => key.public_key === publicKey),
    (error) => error instanceof ApiError && !error.isTransient,
  );
}

/**
 * @param {Device} device
 * @returns {Promise<Verification>}
 */
export async function syncOnDevice({ account, token, publicKey }) {
  const { listKey } = (await storage.get("keys", account, publicKey)) ?? {};
  return syncContacts({ api: Api.forDevice(token), account, key: { account, publicKey, listKey }, canWrite: false });
}

/** The state of the set-up when the server was last reached. The modes' readiness survives a reload. */
export class DeviceReadiness {
  #device;
  #storageKey;
  /** @type {(Readiness & {incident_mode: string})[]} */
  #modes;
  /** @type {Pin[] | undefined} */
  #pins;
  isOffline = false;
  isOutdated = false;
  isListTampered = false;

  /** @param {Device} device */
  constructor(device) {
    this.#device = device;
    this.#storageKey = `readiness:${device.tokenId}`;
    this.#modes = JSON.parse(localStorage.getItem(this.#storageKey) ?? "[]");
  }

  /** @returns {Promise<void>} */
  async refresh() {
    const device = this.#device;
    try {
      const [{ modes }, { listState, hasForgedKey }] = await Promise.all([Api.forDevice(device.token).json("/v1/readiness"), syncOnDevice(device)]);
      [this.#modes, this.isOffline, this.isOutdated] = [modes, false, await isOutdated(device)];
      // A list under the owner's new key fails the check too, and is no sign of tampering.
      this.isListTampered = !this.isOutdated && (listState === "tampered" || hasForgedKey);
      localStorage.setItem(this.#storageKey, JSON.stringify(modes));
    } catch (error) {
      this.isOffline = isTransient(error);
      this.isOutdated ||= error instanceof ApiError && !error.isTransient;
    }
    this.#pins = await storage.all("pins", device.account);
  }

  /**
   * @param {string} mode
   * @returns {Readiness | undefined} With the problems that only this device knows of.
   */
  of(mode) {
    const readiness = this.#modes.find((it) => it.incident_mode === mode);
    const lacksPin = readiness?.recipients.some((it) => this.#pins?.every((pin) => pin.keyId !== it.contact_public_key_id));
    const own = lacksPin ? ["A contact could not play the recording, because this device has not verified their key. Set it up again under Settings."] : [];
    return readiness && { ...readiness, problems: [...readiness.problems, ...own] };
  }
}
