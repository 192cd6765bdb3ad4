// The "Your key" card. It creates, restores and locks the user's key, and prompts for the key when
// a recording needs it.

import { newBackup, readBackup } from "../crypto/backup.js";
import { fingerprint } from "../crypto/wrapping.js";
import { field, find, onSubmit, saveAs, showState } from "../shared/dom.js";
import { keyRegistrationRequest, OWN_KEYS } from "./keyring.js";

/** @import { Backup } from "../crypto/backup.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { StoredKey, Keyring, PublishedKey } from "./keyring.js" */

/**
 * @param {Backup} backup
 * @returns {Promise<void>}
 */
async function downloadBackup(backup) {
  const file = new Blob([`${JSON.stringify(backup, null, 2)}\n`], { type: "application/json" });
  saveAs(file, `purser-key-${await fingerprint(backup.public_key)}.json`);
}

/** Fires `change` when a key is added, unlocked or locked. */
export class OwnKeyCard extends EventTarget {
  #card;
  #keyring;
  /** @type {StoredKey | undefined} The key that the card displays. */
  #shownKey;

  /**
   * @param {HTMLElement} card
   * @param {Keyring} keyring
   */
  constructor(card, keyring) {
    super();
    this.#card = card;
    this.#keyring = keyring;
    this.#handleForm("make", (form) => this.#createKey(form));
    this.#handleForm("open", (form) => this.#unlockKey(form));
    find(card, "[data-replace]").addEventListener("click", () => showState(card, "replacing"));
    find(card, "[data-save-backup]").addEventListener("click", () => this.#shownKey && downloadBackup(this.#shownKey.backup));
    find(card, "[data-lock]").addEventListener("click", () => keyring.lock().then(() => this.#notifyChange()));
  }

  /** @returns {Promise<{published: PublishedKey[], storedKeys: StoredKey[], current?: StoredKey & {id: string}}>} */
  async loadKeys() {
    const [published, storedKeys] = await Promise.all([this.#keyring.published(), this.#keyring.storedKeys()]);
    const storedAndPublished = published.flatMap((listed) => storedKeys.filter((it) => it.publicKey === listed.public_key).map((it) => ({ ...it, id: listed.public_key_id })));
    return { published, storedKeys, current: storedAndPublished.at(-1) };
  }

  /** @returns {Promise<void>} */
  async show() {
    const { published, storedKeys, current } = await this.loadKeys();
    const missingState = storedKeys.length ? "mismatch" : "elsewhere";
    await this.#showAs(current ? (current.privateKey ? "held" : "locked") : published.length ? missingState : "none", current);
  }

  /**
   * Unwraps an incident's media keys. If no unlocked key can, prompts the user for one and waits.
   * @param {{id: string, path: string}} incident
   * @returns {Promise<MediaKey[]>}
   */
  async mediaKeys(incident) {
    const listed = await this.#keyring.api.list(`${incident.path}/wrapped-keys`, "wrapped_keys");
    const wrapped = listed.filter((it) => it.wrapped_key_ciphertext);
    if (!wrapped.length) {
      throw new Error("no key to this recording has arrived for you. Its device may be offline, or may not have verified your key");
    }
    for (let hasAsked = false; ; hasAsked = true) {
      const keys = await this.#keyring.unwrap(incident.id, wrapped);
      if (keys.length) {
        this.#card.hidden = true;
        return keys;
      }
      const { storedKeys, current } = await this.loadKeys();
      const locked = [current, ...storedKeys].find((it) => it && !it.privateKey);
      await this.#showAs(locked ? "locked" : hasAsked || storedKeys.length ? "other" : "elsewhere", locked);
      // Hide the option to create a new key, which could not decrypt this recording.
      find(this.#card, "[data-replace]").hidden = true;
      field(find(this.#card, "[data-action=open]"), locked ? "passphrase" : "file").focus();
      await new Promise((resolve) => this.addEventListener("change", resolve, { once: true }));
    }
  }

  /**
   * @param {string} state
   * @param {StoredKey | undefined} key
   * @returns {Promise<void>}
   */
  async #showAs(state, key) {
    this.#shownKey = key;
    find(this.#card, "[data-fingerprint]").textContent = key ? await fingerprint(key.publicKey) : "";
    showState(this.#card, state);
    this.#card.hidden = false;
  }

  /**
   * @param {string} action
   * @param {(form: HTMLFormElement) => Promise<void>} work
   * @returns {void}
   */
  #handleForm(action, work) {
    /** @type {HTMLFormElement} */
    const form = find(this.#card, `[data-action=${action}]`);
    onSubmit(form, async () => {
      await work(form);
      form.reset();
      await this.#notifyChange();
    });
  }

  /** @returns {Promise<void>} */
  async #notifyChange() {
    await this.show();
    this.dispatchEvent(new Event("change"));
  }

  /**
   * @param {HTMLFormElement} form
   * @returns {Promise<void>}
   */
  async #createKey(form) {
    const passphrase = field(form, "passphrase").value;
    if (passphrase !== field(form, "again").value) {
      throw new Error("the two passphrases differ");
    }
    const [backup, replaced] = [await newBackup(passphrase), (await this.#keyring.published()).at(-1)];
    // Store the key before publishing it. Evidence encrypted for a published key is unreadable if
    // the private key was never saved.
    await this.#keyring.add(backup, passphrase, true);
    await this.#keyring.api.post(replaced ? `${OWN_KEYS}/${replaced.public_key_id}/replace` : OWN_KEYS, await keyRegistrationRequest(backup.public_key));
    await downloadBackup(backup);
  }

  /**
   * @param {HTMLFormElement} form
   * @returns {Promise<void>}
   */
  async #unlockKey(form) {
    const file = field(form, "file").files?.[0];
    const backup = file ? await readBackup(file) : this.#shownKey?.backup;
    if (!backup) {
      throw new Error("choose the backup file; its name starts with purser-key");
    }
    if (file && !(await this.#keyring.hasEverPublished(backup.public_key))) {
      throw new Error("this account has never had the key in that file; it is someone else’s, or another account’s");
    }
    await this.#keyring.add(backup, field(form, "passphrase").value, field(form, "keep").checked);
  }
}
