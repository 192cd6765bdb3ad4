// The "Your key" page: how the key can be unlocked, and ways to add to that or start again.

import { syncSignedIn } from "../contacts/verified_list.js";
import { sealBackup } from "../crypto/backup.js";
import { fingerprint } from "../crypto/wrapping.js";
import { field, find, onSubmit, reloadWithNotice, saveAs, showState } from "../shared/dom.js";
import { saveNewPhrase } from "./new_phrase.js";
import { canAddPasskey, sealWithPasskey } from "./passkey.js";
import { listSealedKeys } from "./sealed_keys.js";

/** @import { Keyring } from "./keyring.js" */
/** @import { UnlockCard } from "./unlock.js" */

/**
 * @param {HTMLElement} card
 * @param {Keyring} keyring
 * @returns {Promise<void>}
 */
async function render(card, keyring) {
  const [{ published, current }, known, sealed] = await Promise.all([keyring.status(), keyring.known(), listSealedKeys(keyring.api)]);
  const copies = sealed.filter((it) => it.public_key === published.at(-1)?.public_key);
  find(card, "[data-fingerprint]").textContent = current ? await fingerprint(current.publicKey) : "";
  showState(
    card,
    published.length ? "published" : "none",
    published.length && known.length && !current ? "mismatch" : "",
    copies.some((it) => !it.passkey_id) ? "phrase" : "no-phrase",
    copies.some((it) => it.passkey_id) ? "passkey" : "no-passkey",
    current?.privateKey ? "unlocked" : "locked",
    current ? "known" : "unknown",
  );
}

/**
 * @param {HTMLFormElement} form
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {Promise<void>}
 */
async function saveKeyFile(form, keyring, unlock) {
  const passphrase = field(form, "passphrase").value;
  if (passphrase !== field(form, "again").value) {
    throw new Error("the two passphrases differ");
  }
  const { publicKey } = await unlock.sealableKey("Saving a key file needs your key.");
  const [key] = keyring.rawKeys.filter((it) => it.publicKey === publicKey);
  const file = new Blob([`${JSON.stringify(await sealBackup(key, passphrase), null, 2)}\n`], { type: "application/json" });
  saveAs(file, `purser-key-${await fingerprint(publicKey)}.json`);
  form.reset();
}

/**
 * @param {HTMLElement} card
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {Promise<void>}
 */
export async function initKeyPage(card, keyring, unlock) {
  /** @type {(isForNewKey: boolean, notice: string) => Promise<void>} */
  const showNewPhrase = async (isForNewKey, notice) => {
    const section = find(document, "#new-phrase");
    [card.hidden, section.hidden] = [true, false];
    find(section, "h2").focus();
    await saveNewPhrase(section, keyring, { isForNewKey }).finally(() => ([card.hidden, section.hidden] = [false, true]));
    // A new key must vouch for this browser's contacts again. A contact-only account has none.
    await syncSignedIn(keyring).catch(() => {});
    reloadWithNotice(notice);
  };
  /** @type {Record<string, (form: HTMLFormElement) => Promise<unknown>>} */
  const actions = {
    create: () => showNewPhrase(true, "Your key is ready."),
    replace: () => showNewPhrase(true, "You have a new key. Ask everyone who trusts you for a new link, and set up any recorder again."),
    phrase: () => unlock.sealableKey("A new phrase needs your key.").then(() => showNewPhrase(false, "Your new phrase is in force.")),
    passkey: async () => {
      if (!(await canAddPasskey(keyring.api))) {
        throw new Error("first add a passkey under Security, which also gives you recovery codes");
      }
      await unlock.sealableKey("Adding a passkey needs your key.");
      await sealWithPasskey(keyring);
      reloadWithNotice("This device’s passkey now unlocks your key.");
    },
    unlock: () => unlock.currentKey("It stays unlocked until you close this tab.", (key) => key.privateKey),
    lock: () => keyring.lock(),
    file: (form) => saveKeyFile(form, keyring, unlock),
  };
  for (const form of card.querySelectorAll("form")) {
    onSubmit(form, () => actions[form.dataset.action ?? ""](form));
  }
  keyring.addEventListener("change", () => render(card, keyring));
  await render(card, keyring);
  card.hidden = false;
  find(card, "#replace").toggleAttribute("open", location.hash === "#replace");
  addEventListener("hashchange", () => find(card, "#replace").setAttribute("open", ""));
}
