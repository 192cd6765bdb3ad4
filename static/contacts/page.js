// Shows which contacts this browser trusts, warns of a tampered list, and verifies a key by the
// fingerprint that its holder reads out.

import { findByFingerprint } from "../crypto/wrapping.js";
import { keyRegistrationRequest } from "../keys/keyring.js";
import { field, find, findAll, onSubmit, reloadWithNotice, showState } from "../shared/dom.js";
import * as storage from "../shared/storage.js";
import { pinOf, syncSignedIn } from "./verified_list.js";

/** @import { Keyring, PublishedKey } from "../keys/keyring.js" */
/** @import { UnlockCard } from "../keys/unlock.js" */

const CONTACT_KEYS = "/v1/contact-public-keys";

/**
 * @param {Keyring} keyring
 * @param {string} recipient_account_id
 * @param {string} typed
 * @returns {Promise<string>} The contact's username.
 */
async function verifyByFingerprint({ api, account }, recipient_account_id, typed) {
  const relationships = await api.list("/v1/trusted-contact-relationships", "trusted_contact_relationships");
  const contact = relationships.find((it) => it.relationship_state === "active" && it.owner_account_id === account && it.recipient_account_id === recipient_account_id);
  const publicKey = (await findByFingerprint(/** @type {PublishedKey[]} */ (contact?.recipient_keys ?? []), typed))?.public_key;
  if (!publicKey) {
    throw new Error("that is not the fingerprint of the key that the server has for them. If you typed it right, do not share through this server");
  }
  const known = (await api.list(CONTACT_KEYS, "contact_public_keys")).filter((key) => key.recipient_account_id === recipient_account_id);
  // Register a new version of the existing contact, so that media keys wrapped for an earlier
  // version are still delivered.
  const newVersion = { ...(await keyRegistrationRequest(publicKey)), recipient_account_id, display_label: contact.recipient_username, contact_id: known.at(-1)?.contact_id };
  const key = known.find((it) => it.key_state === "active" && it.public_key === publicKey) ?? (await api.post(CONTACT_KEYS, newVersion)).contact_public_key;
  await storage.put("pins", pinOf(account, { ...key, account_id: recipient_account_id, public_key: publicKey }, false));
  return contact.recipient_username;
}

/**
 * @param {HTMLElement} warnings
 * @param {Keyring} keyring
 * @returns {Promise<void>}
 */
async function render(warnings, keyring) {
  const [{ listState, hasForgedKey, statusOf }, { published }] = await Promise.all([syncSignedIn(keyring), keyring.status()]);
  showState(warnings, listState, hasForgedKey ? "forged" : "");
  for (const part of findAll(document, "[data-verify]")) {
    const status = statusOf(part.dataset.verify ?? "");
    showState(part, status === "unchecked" && listState === "locked" && published.length ? "locked" : status);
    part.hidden = false;
  }
}

/**
 * Takes an entry off the list before the form asks the server to remove it, because a server could
 * otherwise keep it trusted. A locked key or a failure does not hold up the removal.
 * @param {HTMLFormElement} form
 * @param {string} withdrawn
 * @param {Keyring} keyring
 * @returns {void}
 */
function initRemoval(form, withdrawn, keyring) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    // The server's confirmation page would come too late, after the list has changed.
    if (!confirm(form.closest("[data-listed]")?.getAttribute("data-question") ?? "")) {
      return;
    }
    form.append(Object.assign(document.createElement("input"), { type: "hidden", name: "confirmed", value: "true" }));
    await syncSignedIn(keyring, { withdrawn }).catch(() => {});
    form.submit();
  });
}

/**
 * @param {HTMLElement} warnings
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {Promise<void>}
 */
export async function initContacts(warnings, keyring, unlock) {
  onSubmit(find(warnings, "form"), async () => {
    await syncSignedIn(keyring, { repairs: true });
    reloadWithNotice("The server now has this browser’s list. Invite again anyone who is missing or not verified.");
  });
  for (const part of findAll(document, "[data-verify]")) {
    onSubmit(find(part, "[data-action=unlock]"), () => unlock.currentKey("Checking your contacts needs your key.", (key) => key.listKey));
    onSubmit(find(part, "[data-action=verify]"), async () => {
      const name = await verifyByFingerprint(keyring, part.dataset.verify ?? "", field(part, "fingerprint").value);
      await syncSignedIn(keyring);
      reloadWithNotice(`The key of ${name} is verified.`);
    });
  }
  for (const row of findAll(document, "[data-listed]")) {
    initRemoval(find(row, "form[method=post]"), row.dataset.listed ?? "", keyring);
  }
  keyring.addEventListener("change", () => keyring.rawKeys.length && render(warnings, keyring));
  await render(warnings, keyring);
}
