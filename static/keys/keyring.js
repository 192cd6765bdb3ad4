// One account's keys in this browser: its own, and those of its contacts that were checked here.
// Media keys are wrapped for no others, whatever the server says.

import { openBackup } from "../crypto/backup.js";
import { fingerprint, unwrap, WRAPPING_ALGORITHM } from "../crypto/wrapping.js";
import { Refusal } from "../shared/api.js";
import * as storage from "../shared/storage.js";

/** @import { Api } from "../shared/api.js" */
/** @import { Backup } from "../crypto/backup.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { KeyPair, Wrapped } from "../crypto/wrapping.js" */
/** @typedef {{account: string, publicKey: string, backup: Backup, privateKey?: CryptoKey}} Held It is locked while it has no private key. */
/** @typedef {{account: string, contactAccount: string, contactId: string, keyId: string, publicKey: string}} Pin It has no name. */
/** @typedef {{public_key_id: string, public_key: string, key_state: string}} Listed */

export const OWN_KEYS = "/v1/account-recipient-keys";

/**
 * What the server takes, for one's own key and for a contact's.
 * @param {string} publicKey
 * @returns {Promise<object>}
 */
export async function registration(publicKey) {
  return { wrapping_algorithm: WRAPPING_ALGORITHM, public_key: publicKey, public_key_fingerprint: await fingerprint(publicKey), key_state: "active" };
}

/**
 * For a request that takes a fresh proof. The page comes back afterwards.
 * @template Result
 * @param {Promise<Result>} request
 * @returns {Promise<Result>}
 */
export function orStepUp(request) {
  return request.catch((error) => {
    if (error instanceof Refusal && error.code === "step_up_required") {
      location.assign(`/account/second-factor?next=${encodeURIComponent(location.pathname)}`);
    }
    throw error;
  });
}

export class Keyring {
  /** @type {KeyPair[]} Unlocked for this page alone. */
  #borrowed = [];

  /**
   * @param {string} account
   * @param {Api} api
   */
  constructor(account, api) {
    this.account = account;
    this.api = api;
  }

  /** @returns {Promise<Held[]>} */
  async held() {
    /** @type {Held[]} */
    const stored = await storage.all("keys", this.account);
    return stored.map((key) => ({ ...key, ...this.#borrowed.find((it) => it.publicKey === key.publicKey) }));
  }

  /** @returns {Promise<Listed[]>} What the server says are the account's active keys, oldest first. */
  async published() {
    const keys = await this.api.list(OWN_KEYS, "account_recipient_keys");
    return keys.filter((key) => key.key_state === "active" && key.wrapping_algorithm === WRAPPING_ALGORITHM);
  }

  /**
   * @param {string} publicKey
   * @returns {Promise<boolean>}
   */
  async wasEverOwn(publicKey) {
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
    this.#borrowed.push(pair);
    storage.askToPersist();
  }

  /**
   * Leaves only the backups, which take the passphrase.
   * @returns {Promise<void>}
   */
  async lock() {
    this.#borrowed = [];
    for (const { account, publicKey, backup } of await this.held()) {
      await storage.put("keys", { account, publicKey, backup });
    }
  }

  /**
   * @param {string} incidentId
   * @param {Wrapped[]} wrapped
   * @returns {Promise<MediaKey[]>} Those that an unlocked key opens.
   */
  async unwrap(incidentId, wrapped) {
    /** @type {Map<string, MediaKey>} */
    const keys = new Map();
    for (const { publicKey, privateKey } of await this.held()) {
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
