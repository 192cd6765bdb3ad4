// Shares an incident's media key with a contact, in a viewer link, or with the break-glass escrow.
// The key is unwrapped and re-wrapped in the browser, so the server never sees it.

import { toBase64Url } from "../bytes.js";
import { syncSignedIn } from "../contacts/verified_list.js";
import { wrap, wrappedKeyRequest } from "../crypto/wrapping.js";
import { redirectOnStepUp } from "../shared/api.js";
import { field, find, onSubmit, reloadWithNotice } from "../shared/dom.js";
import * as storage from "../shared/storage.js";

/** @import { Pin } from "../contacts/verified_list.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Keyring } from "./keyring.js" */
/** @typedef {{incident: {id: string, path: string}, keyring: Keyring, mediaKeys: () => Promise<MediaKey[]>}} Context */

/**
 * Converts the form's `expires` value, such as "24h", "30d" or "never", to a timestamp or null.
 * @param {FormData} fields
 * @returns {string | null}
 */
function expiry(fields) {
  const text = String(fields.get("expires"));
  return text === "never" ? null : new Date(Date.now() + parseInt(text) * (text.endsWith("d") ? 24 : 1) * 3_600_000).toISOString();
}

/**
 * @param {Context} context
 * @returns {Promise<MediaKey>}
 */
async function requireSingleKey({ mediaKeys }) {
  const [key, another] = await mediaKeys();
  if (another) {
    throw new Error("the recording has several keys, but this action supports only one");
  }
  return key;
}

/**
 * @param {Keyring} keyring
 * @param {string} contactAccount
 * @returns {Promise<Pin>}
 */
async function requireVerifiedKey(keyring, contactAccount) {
  const status = (await syncSignedIn(keyring)).statusOf(contactAccount);
  if (status !== "verified") {
    throw new Error(`${status === "changed" ? "their key has changed since you verified it" : "their key is not verified"}; see Contacts`);
  }
  return storage.get("pins", keyring.account, contactAccount);
}

/**
 * @param {HTMLFormElement} form
 * @param {Context} context
 * @returns {void}
 */
export function initShareForm(form, { incident, keyring, mediaKeys }) {
  const share = async () => {
    const [fields, chosen] = [new FormData(form), find(form, "[name=contact_id] :checked")];
    const [keys, pin] = [await mediaKeys(), await requireVerifiedKey(keyring, chosen.dataset.account ?? "")];
    const { sharing_grant: grant } = await keyring.api.post(`${incident.path}/sharing-grants`, {
      contact_id: pin.contactId,
      contact_public_key_id: pin.keyId,
      activation: fields.get("activation"),
      expires_at: expiry(fields),
      replace: true,
    });
    for (const key of keys) {
      const wrapped = await wrap(pin.publicKey, incident.id, key);
      await keyring.api.post(`${incident.path}/wrapped-keys`, wrappedKeyRequest(wrapped, { grant_id: grant.grant_id }));
    }
    reloadWithNotice(`${chosen.textContent} can play the recording${grant.grant_state === "dormant" ? " if they are alerted" : " now"}.`);
  };
  onSubmit(form, share, ({ submitter }) => !!submitter?.hasAttribute("data-with-key"));
}

/**
 * @param {HTMLFormElement} form
 * @param {Context} context
 * @returns {void}
 */
export function initLinkForm(form, context) {
  const createLink = async () => {
    const [fields, key] = [new FormData(form), await requireSingleKey(context)];
    const link = { label: fields.get("label") || null, shown_name: String(fields.get("shown_name")).trim() || null, live: true, expires_at: expiry(fields) };
    const { url } = await context.keyring.api.post(`${context.incident.path}/incident-tokens`, link);
    find(form, "[data-made] code").textContent = `${url}#k=${toBase64Url(key.bytes)}`;
    find(form, "[data-made]").hidden = false;
    find(form, "[data-made] button").focus();
  };
  onSubmit(form, createLink, () => field(form, "key").checked);
}

/**
 * @param {HTMLFormElement} form
 * @param {Context} context
 * @returns {void}
 */
export function initEscrowForm(form, context) {
  onSubmit(form, async () => {
    const { incident, keyring } = context;
    const escrow_public_key = form.dataset.escrow ?? "";
    const wrapped = await wrap(escrow_public_key, incident.id, await requireSingleKey(context));
    await redirectOnStepUp(keyring.api.post(`${incident.path}/escrow`, { ...wrapped, escrow_public_key }, "PUT"));
    reloadWithNotice("This recording has opted in to break-glass.");
  });
}
