// Handing an incident's key on: to a contact, in a link, or to the escrow. It is unwrapped and wrapped
// again here, and the server sees it neither time.

import { toBase64Url } from "../bytes.js";
import { addressed, wrap } from "../crypto/wrapping.js";
import { field, find, onSubmit, reloadSaying } from "../shared/dom.js";
import { currentPin } from "./contacts.js";
import { orStepUp } from "./keyring.js";

/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Keyring } from "./keyring.js" */
/** @typedef {{incident: {id: string, path: string}, keyring: Keyring, mediaKeys: () => Promise<MediaKey[]>}} Context */

/**
 * The form's "24h", "30d" or "never".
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
async function onlyKey({ mediaKeys }) {
  const [key, another] = await mediaKeys();
  if (another) {
    throw new Error("the incident has several keys, and this takes one");
  }
  return key;
}

/**
 * @param {HTMLFormElement} form
 * @param {Context} context
 * @returns {void}
 */
export function useSharing(form, { incident, keyring, mediaKeys }) {
  const share = async () => {
    const [fields, chosen] = [new FormData(form), find(form, "[name=contact_id] :checked")];
    const [pin, keys] = [await currentPin(keyring, chosen.dataset.account ?? ""), await mediaKeys()];
    const { sharing_grant: grant } = await keyring.api.post(`${incident.path}/sharing-grants`, {
      contact_id: pin.contactId,
      contact_public_key_id: pin.keyId,
      activation: fields.get("activation"),
      expires_at: expiry(fields),
    });
    for (const key of keys) {
      const wrapped = await wrap(pin.publicKey, incident.id, key);
      await keyring.api.post(`${incident.path}/wrapped-keys`, addressed(wrapped, { grant_id: grant.grant_id }));
    }
    reloadSaying(`${chosen.textContent} can play the recordings${grant.grant_state === "dormant" ? " if it escalates" : " now"}.`);
  };
  onSubmit(form, share, ({ submitter }) => !!submitter?.hasAttribute("data-with-key"));
}

/**
 * @param {HTMLFormElement} form
 * @param {Context} context
 * @returns {void}
 */
export function useLinkWithKey(form, context) {
  const mint = async () => {
    const [fields, key] = [new FormData(form), await onlyKey(context)];
    const link = { label: fields.get("label") || null, live: fields.has("live?"), expires_at: expiry(fields) };
    const { url } = await context.keyring.api.post(`${context.incident.path}/incident-tokens`, link);
    find(form, "[data-made] code").textContent = `${url}#k=${toBase64Url(key.bytes)}`;
    find(form, "[data-made]").hidden = false;
    find(form, "[data-made] button").focus();
  };
  onSubmit(form, mint, () => field(form, "key").checked);
}

/**
 * @param {HTMLFormElement} form
 * @param {Context} context
 * @returns {void}
 */
export function useEscrow(form, context) {
  onSubmit(form, async () => {
    const { incident, keyring } = context;
    const escrow_public_key = form.dataset.escrow ?? "";
    const wrapped = await wrap(escrow_public_key, incident.id, await onlyKey(context));
    await orStepUp(keyring.api.post(`${incident.path}/escrow`, { ...wrapped, escrow_public_key }, "PUT"));
    reloadSaying("This incident has opted in to break-glass.");
  });
}
