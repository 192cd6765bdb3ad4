// One account's keys in this browser: its own key pairs, and the contact keys that were verified
// (pinned) here. Media keys are wrapped for these keys, not for ones that the server merely lists.

import { openBackup } from "../crypto/backup.js";
import { fingerprint, unwrap, WRAPPING_ALGORITHM } from "../crypto/wrapping.js";
import { ApiError } from "../shared/api.js";
import * as storage from "../shared/storage.js";

/** @import { Api } from "../shared/api.js" */
/** @import { Backup } from "../crypto/backup.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { KeyPair, WrappedKey } from "../crypto/wrapping.js" */
/**
 * @typedef {{account: string, publicKey: string, backup: Backup, privateKey?: CryptoKey}} StoredKey
 *   The key is locked while `privateKey` is absent.
 */
/**
 * @typedef {{account: string, contactAccount: string, contactId: string, keyId: string, publicKey: string}} Pin
 *   A contact's key, verified in this browser. The contact's name is not stored.
 */
/** @typedef {{public_key_id: string, public_key: string, key_state: string}} PublishedKey */

export const OWN_KEYS = "/v1/account-recipient-keys";

/**
 * Builds the request body that registers a public key, either the user's or a contact's.
 * @param {string} publicKey
 * @returns {Promise<object>}
 */
export async function keyRegistrationRequest(publicKey) {
  return { wrapping_algorithm: WRAPPING_ALGORITHM, public_key: publicKey, public_key_fingerprint: await fingerprint(publicKey), key_state: "active" };
}

/**
 * Redirects to the step-up page if the request needs re-authentication. The user returns to the
 * current page afterwards.
 * @template Result
 * @param {Promise<Result>} request
 * @returns {Promise<Result>}
 */
export function redirectOnStepUp(request) {
  return request.catch((error) => {
    if (error instanceof ApiError && error.code === "step_up_required") {
      location.assign(`/account/second-factor?next=${encodeURIComponent(location.pathname)}`);
    }
    throw error;
  });
}

export class Keyring {
  /** @type {KeyPair[]} Key pairs that stay unlocked in memory until the page closes. */
  #unlockedInMemory = [];

  /**
   * @param {string} account
   * @param {Api} api
   */
  constructor(account, api) {
    this.account = account;
    this.api = api;
  }

  /** @returns {Promise<StoredKey[]>} */
  async storedKeys() {
    /** @type {StoredKey[]} */
    const stored = await storage.all("keys", this.account);
    return stored.map((key) => ({ ...key, ...this.#unlockedInMemory.find((it) => it.publicKey === key.publicKey) }));
  }

  /**
   * @returns {Promise<PublishedKey[]>} The account's active keys according to the server, oldest
   *   first.
   */
  async published() {
    const keys = await this.api.list(OWN_KEYS, "account_recipient_keys");
    return keys.filter((key) => key.key_state === "active" && key.wrapping_algorithm === WRAPPING_ALGORITHM);
  }

  /**
   * @param {string} publicKey
   * @returns {Promise<boolean>}
   */
  async hasEverPublished(publicKey) {
    return (await this.api.list(OWN_KEYS, "account_recipient_keys")).some((key) => key.public_key === publicKey);
  }

  /**
   * @param {Backup} backup
   * @param {string} passphrase
   * @param {boolean} staysUnlocked
   * @returns {Promise<void>}
   */
  async add(backup, passphrase, staysUnlocked) {
    const pair = await openBackup(backup, passphrase);
    await storage.put("keys", { account: this.account, publicKey: pair.publicKey, backup, ...(staysUnlocked && pair) });
    this.#unlockedInMemory.push(pair);
    storage.requestPersistence();
  }

  /**
   * Forgets the private keys. Only their passphrase-protected backups remain.
   * @returns {Promise<void>}
   */
  async lock() {
    this.#unlockedInMemory = [];
    for (const { account, publicKey, backup } of await this.storedKeys()) {
      await storage.put("keys", { account, publicKey, backup });
    }
  }

  /**
   * @param {string} incidentId
   * @param {WrappedKey[]} wrapped
   * @returns {Promise<MediaKey[]>} The media keys that an unlocked private key can unwrap.
   */
  async unwrap(incidentId, wrapped) {
    /** @type {Map<string, MediaKey>} */
    const keys = new Map();
    for (const { publicKey, privateKey } of await this.storedKeys()) {
      for (const record of wrapped) {
        const key = privateKey && !keys.has(record.media_key_id) && (await unwrap({ publicKey, privateKey }, incidentId, record));
        if (key) {
          keys.set(key.id, key);
        }
      }
    }
    return [...keys.values()];
  }

  /**
   * @param {string} contactAccount
   * @returns {Promise<Pin | undefined>}
   */
  pin(contactAccount) {
    return storage.get("pins", this.account, contactAccount);
  }
}
