// Verifies a contact's key against the fingerprint that they read out, pins the key in this
// browser, and detects when it changes.

import { findByFingerprint } from "../crypto/wrapping.js";
import { field, find, onSubmit, reloadWithNotice, showState } from "../shared/dom.js";
import * as storage from "../shared/storage.js";
import { keyRegistrationRequest } from "./keyring.js";

/** @import { Keyring, PublishedKey, Pin } from "./keyring.js" */
/** @typedef {{recipient_account_id: string, recipient_username: string, recipient_keys: PublishedKey[]}} Contact */

const CONTACT_KEYS = "/v1/contact-public-keys";

/**
 * @param {Keyring} keyring
 * @returns {Promise<Map<string, Contact>>} Active contacts, by account ID.
 */
async function fetchContacts({ api, account }) {
  const all = await api.list("/v1/trusted-contact-relationships", "trusted_contact_relationships");
  const own = all.filter((it) => it.relationship_state === "active" && it.owner_account_id === account);
  return new Map(own.map((it) => [it.recipient_account_id, it]));
}

/**
 * @param {Pin | undefined} pin
 * @param {Contact | undefined} contact
 * @returns {"unchecked" | "verified" | "changed"}
 */
function pinStatus(pin, contact) {
  if (!pin) {
    return "unchecked";
  }
  return contact?.recipient_keys.some((key) => key.public_key === pin.publicKey) ? "verified" : "changed";
}

/**
 * Returns the contact's pinned key. Throws if there is none, or if the contact has stopped
 * publishing it.
 * @param {Keyring} keyring
 * @param {string} contactAccount
 * @returns {Promise<Pin>}
 */
export async function requireCurrentPin(keyring, contactAccount) {
  const pin = await keyring.pin(contactAccount);
  if (pin && pinStatus(pin, (await fetchContacts(keyring)).get(contactAccount)) === "verified") {
    return pin;
  }
  throw new Error(`${pin ? "their key has changed since this browser verified it" : "this browser has not verified their key"}; verify it under Contacts`);
}

/**
 * @param {Keyring} keyring
 * @param {Contact} contact
 * @param {string} typed
 * @returns {Promise<void>}
 */
async function verify({ api, account }, { recipient_account_id, recipient_username, recipient_keys }, typed) {
  const publicKey = (await findByFingerprint(recipient_keys, typed))?.public_key;
  if (!publicKey) {
    throw new Error("that is not the fingerprint of the key that the server has for them. If you typed it right, do not share through this server");
  }
  const known = (await api.list(CONTACT_KEYS, "contact_public_keys")).filter((key) => key.recipient_account_id === recipient_account_id);
  // Register a new version of the existing contact, so that media keys wrapped for an earlier
  // version are still delivered.
  const newVersion = { ...(await keyRegistrationRequest(publicKey)), recipient_account_id, display_label: recipient_username, contact_id: known.at(-1)?.contact_id };
  const key = known.find((it) => it.key_state === "active" && it.public_key === publicKey) ?? (await api.post(CONTACT_KEYS, newVersion)).contact_public_key;
  /** @type {Pin} */
  const pin = { account, contactAccount: recipient_account_id, contactId: key.contact_id, keyId: key.public_key_id, publicKey };
  await storage.put("pins", pin);
}

/**
 * @param {HTMLElement[]} parts
 * @param {Keyring} keyring
 * @returns {Promise<void>}
 */
export async function initKeyVerification(parts, keyring) {
  const contacts = await fetchContacts(keyring);
  // Unpin former contacts, so that no key is wrapped for them even if the server claims a grant.
  for (const { contactAccount } of await storage.all("pins", keyring.account)) {
    if (!contacts.has(contactAccount)) {
      await storage.remove("pins", keyring.account, contactAccount);
    }
  }
  for (const part of parts) {
    const contact = contacts.get(part.dataset.verify ?? "");
    if (contact) {
      showState(part, pinStatus(await keyring.pin(contact.recipient_account_id), contact));
      part.hidden = false;
      onSubmit(find(part, "form"), async () => {
        await verify(keyring, contact, field(part, "fingerprint").value);
        reloadWithNotice(`The key of ${contact.recipient_username} is verified.`);
      });
    }
  }
}
