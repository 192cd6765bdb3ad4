// The card for one's own key: making it, restoring it, locking it, and asking for it when a recording needs it.

import { newBackup, readBackup } from "../crypto/backup.js";
import { fingerprint } from "../crypto/wrapping.js";
import { field, find, onSubmit, saveAs, showState } from "../shared/dom.js";
import { OWN_KEYS, registration } from "./keyring.js";

/** @import { Backup } from "../crypto/backup.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Held, Keyring, Listed } from "./keyring.js" */

/**
 * @param {Backup} backup
 * @returns {Promise<void>}
 */
async function save(backup) {
  const file = new Blob([`${JSON.stringify(backup, null, 2)}\n`], { type: "application/json" });
  saveAs(file, `purser-key-${await fingerprint(backup.public_key)}.json`);
}

/** It fires `change` when a key was added, unlocked or locked. */
export class OwnKey extends EventTarget {
  #card;
  #keyring;
  /** @type {Held | undefined} The one that the card is about. */
  #shown;

  /**
   * @param {HTMLElement} card
   * @param {Keyring} keyring
   */
  constructor(card, keyring) {
    super();
    this.#card = card;
    this.#keyring = keyring;
    this.#handle("make", (form) => this.#make(form));
    this.#handle("open", (form) => this.#open(form));
    find(card, "[data-replace]").addEventListener("click", () => showState(card, "replacing"));
    find(card, "[data-save-backup]").addEventListener("click", () => this.#shown && save(this.#shown.backup));
    find(card, "[data-lock]").addEventListener("click", () => keyring.lock().then(() => this.#changed()));
  }

  /** @returns {Promise<{published: Listed[], held: Held[], current?: Held & {id: string}}>} */
  async look() {
    const [published, held] = await Promise.all([this.#keyring.published(), this.#keyring.held()]);
    const both = published.flatMap((listed) => held.filter((it) => it.publicKey === listed.public_key).map((it) => ({ ...it, id: listed.public_key_id })));
    return { published, held, current: both.at(-1) };
  }

  /** @returns {Promise<void>} */
  async show() {
    const { published, held, current } = await this.look();
    const absent = held.length ? "mismatch" : "elsewhere";
    await this.#showAs(current ? (current.privateKey ? "held" : "locked") : published.length ? absent : "none", current);
  }

  /**
   * If no key here opens them, this asks for one, and waits.
   * @param {{id: string, path: string}} incident
   * @returns {Promise<MediaKey[]>}
   */
  async mediaKeys(incident) {
    const listed = await this.#keyring.api.list(`${incident.path}/wrapped-keys`, "wrapped_keys");
    const wrapped = listed.filter((it) => it.wrapped_key_ciphertext);
    if (!wrapped.length) {
      throw new Error("no key to this recording has arrived for you. Its device may be offline, or may not have checked your key");
    }
    for (let hasAsked = false; ; hasAsked = true) {
      const keys = await this.#keyring.unwrap(incident.id, wrapped);
      if (keys.length) {
        this.#card.hidden = true;
        return keys;
      }
      const { held, current } = await this.look();
      const locked = [current, ...held].find((it) => it && !it.privateKey);
      await this.#showAs(locked ? "locked" : hasAsked || held.length ? "other" : "elsewhere", locked);
      // Making a new key here would only hide the trouble.
      find(this.#card, "[data-replace]").hidden = true;
      field(find(this.#card, "[data-action=open]"), locked ? "passphrase" : "file").focus();
      await new Promise((resolve) => this.addEventListener("change", resolve, { once: true }));
    }
  }

  /**
   * @param {string} state
   * @param {Held | undefined} key
   * @returns {Promise<void>}
   */
  async #showAs(state, key) {
    this.#shown = key;
    find(this.#card, "[data-fingerprint]").textContent = key ? await fingerprint(key.publicKey) : "";
    showState(this.#card, state);
    this.#card.hidden = false;
  }

  /**
   * @param {string} action
   * @param {(form: HTMLFormElement) => Promise<void>} work
   * @returns {void}
   */
  #handle(action, work) {
    /** @type {HTMLFormElement} */
    const form = find(this.#card, `[data-action=${action}]`);
    onSubmit(form, async () => {
      await work(form);
      form.reset();
      await this.#changed();
    });
  }

  /** @returns {Promise<void>} */
  async #changed() {
    await this.show();
    this.dispatchEvent(new Event("change"));
  }

  /**
   * @param {HTMLFormElement} form
   * @returns {Promise<void>}
   */
  async #make(form) {
    const passphrase = field(form, "passphrase").value;
    if (passphrase !== field(form, "again").value) {
      throw new Error("the two passphrases differ");
    }
    const [backup, replaced] = [await newBackup(passphrase), (await this.#keyring.published()).at(-1)];
    // Kept first: a published key whose private half is lost would swallow evidence.
    await this.#keyring.add(backup, passphrase, true);
    await this.#keyring.api.post(replaced ? `${OWN_KEYS}/${replaced.public_key_id}/replace` : OWN_KEYS, await registration(backup.public_key));
    await save(backup);
  }

  /**
   * @param {HTMLFormElement} form
   * @returns {Promise<void>}
   */
  async #open(form) {
    const file = field(form, "file").files?.[0];
    const backup = file ? await readBackup(file) : this.#shown?.backup;
    if (!backup) {
      throw new Error("choose the backup’s file; its name starts with purser-key");
    }
    if (file && !(await this.#keyring.wasEverOwn(backup.public_key))) {
      throw new Error("this account has never had the key in that file; it is someone else’s, or another account’s");
    }
    await this.#keyring.add(backup, field(form, "passphrase").value, field(form, "keep").checked);
  }
}
