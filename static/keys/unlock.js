// The "Unlock your key" card. It appears when an action needs a key that is locked, and the action
// goes on once a passkey, the recovery phrase or a key file has unlocked it.

import { openBackup, readBackup } from "../crypto/backup.js";
import { parsePhrase, secretsOf } from "../crypto/phrase.js";
import { field, find, onSubmit, setText, showState } from "../shared/dom.js";
import * as storage from "../shared/storage.js";
import { passkeySecret } from "./passkey.js";
import { listSealedKeys } from "./sealed_keys.js";

/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { WrappedKey } from "../crypto/wrapping.js" */
/** @import { CurrentKey, Keyring } from "./keyring.js" */
/** @typedef {{id: string, path: string}} Incident */

export class UnlockCard {
  #card;
  #keyring;

  /**
   * @param {HTMLElement} card
   * @param {Keyring} keyring
   */
  constructor(card, keyring) {
    this.#card = card;
    this.#keyring = keyring;
    this.#handleForm("passkey", async () => {
      if (!(await keyring.unlock(await passkeySecret(keyring.api), this.#staysUnlocked))) {
        throw new Error("that passkey does not unlock your key. Use another one, or your recovery phrase");
      }
    });
    const phrase = field(card, "phrase");
    this.#handleForm("phrase", () => this.#unlockWithPhrase(phrase));
    // The right phrase needs no further tap. Only the button reports what is wrong with another.
    phrase.addEventListener("input", () => this.#unlockWithPhrase(phrase).catch(() => {}));
    this.#handleForm("file", (form) => this.#unlockWithFile(form));
  }

  /**
   * @param {string} reason What the key is needed for.
   * @param {(key: CurrentKey) => unknown} isEnough Whether the action can use the key as it is.
   * @returns {Promise<CurrentKey>}
   */
  currentKey(reason, isEnough) {
    return this.#promptUntil(reason, async () => {
      const { published, current } = await this.#keyring.status();
      if (!published.length) {
        throw new Error("you have no key yet. Create it under Safety first");
      }
      return current && isEnough(current) ? current : undefined;
    });
  }

  /**
   * @param {string} reason
   * @returns {Promise<CurrentKey>} The current key, once it is among the keyring's raw keys.
   */
  sealableKey(reason) {
    return this.currentKey(reason, ({ publicKey }) => this.#keyring.rawKeys.some((it) => it.publicKey === publicKey));
  }

  /**
   * @param {Incident} incident
   * @returns {Promise<MediaKey[]>}
   */
  async mediaKeys(incident) {
    const wrapped = await this.#wrappedKeys(incident);
    if (!wrapped.length) {
      throw new Error("no key to this recording has arrived for you. Its device may be offline, or may not have verified your key");
    }
    const isAnyUnlocked = (await this.#keyring.known()).some((it) => it.privateKey);
    const reason = isAnyUnlocked ? "This recording is encrypted for another key, such as one that you have replaced." : "This recording is encrypted.";
    return this.#promptUntil(reason, async () => {
      const keys = await this.#keyring.unwrap(incident.id, wrapped);
      return keys.length ? keys : undefined;
    });
  }

  /**
   * @param {Incident} incident
   * @returns {Promise<MediaKey[]>} Empty if the user would have to be asked.
   */
  async unlockedMediaKeys(incident) {
    const isAnyUnlocked = (await this.#keyring.known()).some((it) => it.privateKey);
    return isAnyUnlocked ? this.#keyring.unwrap(incident.id, await this.#wrappedKeys(incident)) : [];
  }

  /**
   * @param {Incident} incident
   * @returns {Promise<WrappedKey[]>}
   */
  async #wrappedKeys({ path }) {
    return (await this.#keyring.api.list(`${path}/wrapped-keys`, "wrapped_keys")).filter((it) => it.wrapped_key_ciphertext);
  }

  /** @returns {boolean} */
  get #staysUnlocked() {
    return field(this.#card, "keep").checked;
  }

  /**
   * @template Result
   * @param {string} reason
   * @param {() => Promise<Result | undefined>} attempt
   * @returns {Promise<Result>}
   */
  async #promptUntil(reason, attempt) {
    for (let text = reason; ; text = `${reason} The key that you unlocked is not the one that this needs. Try another.`) {
      const result = await attempt();
      if (result) {
        this.#card.hidden = true;
        return result;
      }
      const changed = new Promise((resolve) => this.#keyring.addEventListener("change", resolve, { once: true }));
      await this.#show(text);
      await changed;
    }
  }

  /**
   * @param {string} reason
   * @returns {Promise<void>}
   */
  async #show(reason) {
    const [sealed, known, recorder] = await Promise.all([listSealedKeys(this.#keyring.api), this.#keyring.known(), storage.get("device", 0)]);
    const methods = sealed.map((it) => (it.passkey_id ? "passkey" : "phrase"));
    // A recorder is the device that is most likely to be taken, so it never keeps a private key.
    showState(this.#card, ...methods, known.some((it) => it.backup) ? "stored" : "", recorder ? "" : "keepable");
    find(this.#card, "details").toggleAttribute("open", !sealed.length);
    setText(find(this.#card, "[data-reason]"), reason);
    this.#card.hidden = false;
    this.#card.focus();
  }

  /**
   * @param {string} action
   * @param {(form: HTMLFormElement) => Promise<void>} work
   * @returns {void}
   */
  #handleForm(action, work) {
    /** @type {HTMLFormElement} */
    const form = find(this.#card, `[data-action=${action}]`);
    onSubmit(form, () => work(form).then(() => form.reset()));
  }

  /**
   * @param {HTMLInputElement} input
   * @returns {Promise<void>}
   */
  async #unlockWithPhrase(input) {
    const { unlock } = await secretsOf(await parsePhrase(input.value));
    if (!(await this.#keyring.unlock(unlock, this.#staysUnlocked))) {
      throw new Error("that phrase does not unlock your key. It is another account’s, or it has been replaced");
    }
    input.value = "";
  }

  /**
   * @param {HTMLFormElement} form
   * @returns {Promise<void>}
   */
  async #unlockWithFile(form) {
    const [file, passphrase] = [field(form, "file").files?.[0], field(form, "passphrase").value];
    const backups = file ? [await readBackup(file)] : (await this.#keyring.known()).flatMap((it) => it.backup ?? []);
    if (!backups.length) {
      throw new Error("choose the key file; its name starts with purser-key");
    }
    if (file && !(await this.#keyring.hasEverPublished(backups[0].public_key))) {
      throw new Error("this account has never had the key in that file; it is someone else’s, or another account’s");
    }
    const attempts = await Promise.allSettled(backups.map((backup) => openBackup(backup, passphrase)));
    const keys = attempts.flatMap((it) => (it.status === "fulfilled" ? [it.value] : []));
    if (!keys.length) {
      throw /** @type {PromiseRejectedResult} */ (attempts[0]).reason;
    }
    await this.#keyring.add(keys, { staysUnlocked: this.#staysUnlocked, backup: file && backups[0] });
  }
}
