// One account's own keys in this browser. A key counts as the user's only if it was created or
// unlocked here, never because the server lists it.

import { deriveListKey } from "../crypto/contact_proofs.js";
import { importKey } from "../crypto/key_pair.js";
import { fingerprint, unwrap, WRAPPING_ALGORITHM } from "../crypto/wrapping.js";
import { Api } from "../shared/api.js";
import { find } from "../shared/dom.js";
import * as storage from "../shared/storage.js";
import { openSealedKeys } from "./sealed_keys.js";
import { forgetUnlockSecrets, rememberUnlockSecret, unlockSecrets } from "./unlock_secrets.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Backup } from "../crypto/backup.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { RawKey } from "../crypto/key_pair.js" */
/** @import { WrappedKey } from "../crypto/wrapping.js" */
/**
 * @typedef {object} KnownKey
 * @property {string} account
 * @property {string} publicKey
 * @property {CryptoKey} [privateKey] Absent while the key is locked.
 * @property {CryptoKey} [listKey] A recorder keeps this one while the key is locked.
 * @property {Backup} [backup] The key file, if the key came from one.
 */
/** @typedef {KnownKey & {id: string}} CurrentKey A known key that is also published. */
/** @typedef {{public_key_id: string, public_key: string, key_state: string}} PublishedKey */

const OWN_KEYS = "/v1/account-recipient-keys";

/**
 * Builds the request body that registers a public key, either the user's or a contact's.
 * @param {string} publicKey
 * @returns {Promise<object>}
 */
export async function keyRegistrationRequest(publicKey) {
  return { wrapping_algorithm: WRAPPING_ALGORITHM, public_key: publicKey, public_key_fingerprint: await fingerprint(publicKey), key_state: "active" };
}

/** Fires `change` when a key is unlocked or locked. */
export class Keyring extends EventTarget {
  /** @type {Map<string, RawKey>} The keys that were unlocked on this page, by public key. */
  #rawKeys = new Map();

  /**
   * @param {string} account
   * @param {Api} api
   */
  constructor(account, api) {
    super();
    this.account = account;
    this.api = api;
  }

  /** @returns {Promise<Keyring>} The signed-in user's keyring, unlocked if this tab has a secret for it. */
  static async ofPage() {
    if (!crypto.subtle) {
      throw new Error("keys cannot be used here, because the browser requires HTTPS for encryption");
    }
    const keyring = new Keyring(find(document, "meta[name=account]").getAttribute("content") ?? "", Api.forSession());
    await keyring.add(await openSealedKeys(keyring.api, unlockSecrets()));
    return keyring;
  }

  /** @returns {RawKey[]} The keys that can be sealed again. A key that the browser merely keeps cannot. */
  get rawKeys() {
    return [...this.#rawKeys.values()];
  }

  /** @returns {Promise<KnownKey[]>} */
  async known() {
    const unlock = async (/** @type {KnownKey} */ stored) => {
      const raw = this.#rawKeys.get(stored.publicKey);
      const { publicKey, privateKey } = raw ? await importKey(raw) : stored;
      return privateKey ? { ...stored, privateKey, listKey: await deriveListKey({ publicKey, privateKey }) } : stored;
    };
    return Promise.all((await storage.all("keys", this.account)).map(unlock));
  }

  /** @returns {Promise<{published: PublishedKey[], current?: CurrentKey}>} `published` is oldest first. */
  async status() {
    const [listed, known] = await Promise.all([this.api.list(OWN_KEYS, "account_recipient_keys"), this.known()]);
    const published = listed.filter((key) => key.key_state === "active" && key.wrapping_algorithm === WRAPPING_ALGORITHM);
    const both = published.flatMap((it) => known.filter((key) => key.publicKey === it.public_key).map((key) => ({ ...key, id: it.public_key_id })));
    return { published, current: both.at(-1) };
  }

  /**
   * @param {string} publicKey
   * @returns {Promise<boolean>}
   */
  async hasEverPublished(publicKey) {
    return (await this.api.list(OWN_KEYS, "account_recipient_keys")).some((key) => key.public_key === publicKey);
  }

  /**
   * Publishes a key, in place of the newest published one.
   * @param {string} publicKey
   * @returns {Promise<void>}
   */
  async publish(publicKey) {
    const newest = (await this.status()).published.at(-1);
    if (newest?.public_key !== publicKey) {
      await this.api.post(newest ? `${OWN_KEYS}/${newest.public_key_id}/replace` : OWN_KEYS, await keyRegistrationRequest(publicKey));
    }
  }

  /**
   * @param {RawKey[]} keys
   * @param {{staysUnlocked?: boolean, backup?: Backup}} options
   * @returns {Promise<void>}
   */
  async add(keys, { staysUnlocked, backup } = {}) {
    for (const key of keys) {
      this.#rawKeys.set(key.publicKey, key);
      await this.#update(key.publicKey, { ...(backup && { backup }), ...(staysUnlocked && (await importKey(key))) });
    }
    await this.keepListKeyIfRecorder();
    if (staysUnlocked || backup) {
      storage.requestPersistence();
    }
    this.dispatchEvent(new Event("change"));
  }

  /**
   * @param {Bytes} secret A passkey's or a phrase's secret.
   * @param {boolean} staysUnlocked
   * @returns {Promise<boolean>} Whether the secret unlocked any key.
   */
  async unlock(secret, staysUnlocked) {
    const keys = await openSealedKeys(this.api, [secret]);
    if (keys.length) {
      rememberUnlockSecret(secret);
      await this.add(keys, { staysUnlocked });
    }
    return keys.length > 0;
  }

  /**
   * Stores the list key, so that a recorder can check new contacts after the key is locked.
   * @returns {Promise<void>}
   */
  async keepListKeyIfRecorder() {
    const device = await storage.get("device", 0);
    const listKey = (await this.known()).find((it) => it.publicKey === device?.publicKey)?.listKey;
    if (listKey) {
      await this.#update(device.publicKey, { listKey });
    }
  }

  /**
   * Forgets the private keys, and the secrets that unlock them.
   * @returns {Promise<void>}
   */
  async lock() {
    forgetUnlockSecrets();
    this.#rawKeys.clear();
    for (const { publicKey } of await this.known()) {
      await this.#update(publicKey, { privateKey: undefined });
    }
    this.dispatchEvent(new Event("change"));
  }

  /**
   * @param {string} incidentId
   * @param {WrappedKey[]} wrapped
   * @returns {Promise<MediaKey[]>} The media keys that an unlocked private key can unwrap.
   */
  async unwrap(incidentId, wrapped) {
    /** @type {Map<string, MediaKey>} */
    const keys = new Map();
    for (const { publicKey, privateKey } of await this.known()) {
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
   * @param {string} publicKey
   * @param {Partial<KnownKey>} change
   * @returns {Promise<void>}
   */
  async #update(publicKey, change) {
    await storage.put("keys", { ...(await storage.get("keys", this.account, publicKey)), ...change, account: this.account, publicKey });
  }
}
