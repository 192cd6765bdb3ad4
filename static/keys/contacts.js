// Checking a contact's key against the fingerprint that they read out, and noticing when it changes.

import { findByFingerprint } from "../crypto/wrapping.js";
import { field, find, onSubmit, reloadSaying, showState } from "../shared/dom.js";
import * as storage from "../shared/storage.js";
import { registration } from "./keyring.js";

/** @import { Keyring, Listed, Pin } from "./keyring.js" */
/** @typedef {{recipient_account_id: string, recipient_username: string, recipient_keys: Listed[]}} Contact */

const CONTACT_KEYS = "/v1/contact-public-keys";

/**
 * @param {Keyring} keyring
 * @returns {Promise<Map<string, Contact>>} By their accounts.
 */
async function contactsOf({ api, account }) {
  const all = await api.list("/v1/trusted-contact-relationships", "trusted_contact_relationships");
  const own = all.filter((it) => it.relationship_state === "active" && it.owner_account_id === account);
  return new Map(own.map((it) => [it.recipient_account_id, it]));
}

/**
 * @param {Pin | undefined} pin
 * @param {Contact | undefined} contact
 * @returns {"unchecked" | "verified" | "changed"}
 */
function standing(pin, contact) {
  if (!pin) {
    return "unchecked";
  }
  return contact?.recipient_keys.some((key) => key.public_key === pin.publicKey) ? "verified" : "changed";
}

/**
 * The key that was checked here, if it is still one that its holder publishes.
 * @param {Keyring} keyring
 * @param {string} contactAccount
 * @returns {Promise<Pin>}
 */
export async function currentPin(keyring, contactAccount) {
  const pin = await keyring.pin(contactAccount);
  if (pin && standing(pin, (await contactsOf(keyring)).get(contactAccount)) === "verified") {
    return pin;
  }
  throw new Error(`${pin ? "their key has changed since this browser checked it" : "this browser has not checked their key"}; verify it under Contacts`);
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
  // A further version, so that what was wrapped for an earlier key is still delivered.
  const further = { ...(await registration(publicKey)), recipient_account_id, display_label: recipient_username, contact_id: known.at(-1)?.contact_id };
  const key = known.find((it) => it.key_state === "active" && it.public_key === publicKey) ?? (await api.post(CONTACT_KEYS, further)).contact_public_key;
  /** @type {Pin} */
  const pin = { account, contactAccount: recipient_account_id, contactId: key.contact_id, keyId: key.public_key_id, publicKey };
  await storage.put("pins", pin);
}

/**
 * @param {HTMLElement[]} parts
 * @param {Keyring} keyring
 * @returns {Promise<void>}
 */
export async function useVerifying(parts, keyring) {
  const contacts = await contactsOf(keyring);
  // Someone who is no contact any more is wrapped for no longer, even if the server claims a grant.
  for (const { contactAccount } of await storage.all("pins", keyring.account)) {
    if (!contacts.has(contactAccount)) {
      await storage.remove("pins", keyring.account, contactAccount);
    }
  }
  for (const part of parts) {
    const contact = contacts.get(part.dataset.verify ?? "");
    if (contact) {
      showState(part, standing(await keyring.pin(contact.recipient_account_id), contact));
      part.hidden = false;
      onSubmit(find(part, "form"), async () => {
        await verify(keyring, contact, field(part, "fingerprint").value);
        reloadSaying(`The key of ${contact.recipient_username} is verified.`);
      });
    }
  }
}
