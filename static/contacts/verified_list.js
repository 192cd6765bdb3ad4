// Decides which contact keys this browser trusts, and keeps that in step with the owner's other
// devices. The server carries the owner's verified list between them, but cannot alter it unnoticed.
//
// A trusted key is stored here as a *pin*. Media keys are wrapped only for pins.

import { contactProof, linkSecret, listMac } from "../crypto/contact_proofs.js";
import { ApiError } from "../shared/api.js";
import * as storage from "../shared/storage.js";

/** @import { ListContent, ListedContact } from "../crypto/contact_proofs.js" */
/** @import { Keyring, KnownKey } from "../keys/keyring.js" */
/** @import { Api } from "../shared/api.js" */
/**
 * @typedef {object} Pin The contact's name is not stored.
 * @property {string} account
 * @property {string} contactAccount
 * @property {string} contactId
 * @property {string} keyId
 * @property {string} publicKey
 * @property {boolean} [isListed] Whether the list vouches for it, and can therefore also withdraw it.
 */
/** @typedef {ListedContact & {contact_id: string, public_key_id: string, replaced_by_holder: boolean}} RegisteredKey */
/** @typedef {{invitation_id: string, proof: string | null} & ListedContact} InvitationOutcome */
/** @typedef {{list: (ListContent & {mac: string}) | null, contact_keys: RegisteredKey[], invitations: InvitationOutcome[]}} ServerCopy */
/** @typedef {{api: Api, account: string, key?: KnownKey, canWrite: boolean}} Owner */
/**
 * @typedef {object} Change
 * @property {string} [newInvitation]
 * @property {string} [withdrawn] The ID of a contact's account or of an invitation.
 * @property {boolean} [repairs] Whether this browser's pins replace a tampered list.
 */
/**
 * @typedef {object} Verification
 * @property {"authentic" | "absent" | "tampered" | "locked"} listState `locked` if this browser has no
 *   list key to check it with.
 * @property {boolean} hasForgedKey Whether a key arrived through an invitation without a valid proof.
 * @property {(contactAccount: string) => "verified" | "changed" | "unchecked"} statusOf
 */

const PATH = "/v1/verified-contacts";
const MAX_ATTEMPTS = 3;

/** @type {(a: ListedContact, b: ListedContact) => boolean} */
const isSame = (a, b) => a.account_id === b.account_id && a.public_key === b.public_key;

/** @type {(pin: Pin) => ListedContact} */
const contactOf = (pin) => ({ account_id: pin.contactAccount, public_key: pin.publicKey });

/**
 * @param {Owner} owner
 * @returns {string} The storage key of the highest version seen, which reveals a rollback.
 */
function versionSlot({ account, key }) {
  return `verified-list:${account}:${key?.publicKey}`;
}

/**
 * @param {Owner} owner
 * @param {ServerCopy["list"]} list
 * @param {number} seenVersion
 * @returns {Promise<Verification["listState"]>}
 */
async function checkList({ account, key }, list, seenVersion) {
  if (!key?.listKey) {
    return "locked";
  }
  if (list?.public_key !== key.publicKey) {
    return seenVersion ? "tampered" : "absent";
  }
  return list.version >= seenVersion && list.mac === (await listMac(key.listKey, account, list)) ? "authentic" : "tampered";
}

/**
 * Sorts an authentic list's invitations by what has become of them. A forged one stays open, so that
 * every device keeps warning of it.
 * @param {Owner} owner
 * @param {string[]} ids
 * @param {InvitationOutcome[]} outcomes
 * @returns {Promise<{joined: ListedContact[], open: string[], hasForgedKey: boolean}>}
 */
async function settleInvitations({ account, key }, ids, outcomes) {
  const settled = { joined: /** @type {ListedContact[]} */ ([]), open: /** @type {string[]} */ ([]), hasForgedKey: false };
  for (const id of ids) {
    const outcome = outcomes.filter((it) => it.invitation_id === id).at(-1);
    if (outcome?.proof && key?.listKey && outcome.proof === (await contactProof(await linkSecret(key.listKey, id), account, outcome))) {
      settled.joined.push({ account_id: outcome.account_id, public_key: outcome.public_key });
    } else if (outcome) {
      settled.open.push(id);
      settled.hasForgedKey ||= !!outcome.proof;
    }
  }
  return settled;
}

/**
 * Keeps one key for each current contact: their newest vouched-for one. A key that the server no longer
 * shows stays if there is no other, so that a swap is reported instead of being forgotten.
 * @param {ListedContact[]} vouchedFor
 * @param {RegisteredKey[]} registered Newest first.
 * @returns {ListedContact[]}
 */
function chooseKeys(vouchedFor, registered) {
  const byPreference = [...registered.flatMap((key) => vouchedFor.filter((it) => isSame(it, key))), ...vouchedFor];
  const accounts = [...new Set(registered.map((it) => it.account_id))].sort();
  return accounts.flatMap((account) => byPreference.find((it) => it.account_id === account) ?? []);
}

/**
 * @param {Owner} owner
 * @param {ServerCopy["list"]} replaced
 * @param {Pick<ListContent, "contacts" | "invitations">} entries
 * @returns {Promise<void>}
 */
async function writeList(owner, replaced, entries) {
  const { publicKey, listKey } = /** @type {Required<KnownKey>} */ (owner.key);
  // The time usually exceeds any version that another device saw, even if the server has lost that one.
  const version = Math.max(Number(localStorage.getItem(versionSlot(owner))) + 1, Math.floor(Date.now() / 1000));
  const content = { public_key: publicKey, version, ...entries };
  const list = { ...content, mac: await listMac(listKey, owner.account, content) };
  await owner.api.post(PATH, { list, replaces_version: replaced?.version ?? null }, "PUT");
  noteVersion(owner, version);
}

/**
 * @param {Owner} owner
 * @param {number} version
 * @returns {void}
 */
function noteVersion(owner, version) {
  localStorage.setItem(versionSlot(owner), String(Math.max(version, Number(localStorage.getItem(versionSlot(owner))))));
}

/**
 * @param {string} account
 * @param {Pin[]} earlier
 * @param {ListedContact[]} contacts
 * @param {RegisteredKey[]} registered
 * @param {(contact: ListedContact) => boolean} isListed
 * @returns {Promise<void>}
 */
async function storePins(account, earlier, contacts, registered, isListed) {
  for (const pin of earlier.filter((pin) => !contacts.some((it) => isSame(it, contactOf(pin))))) {
    await storage.remove("pins", account, pin.contactAccount);
  }
  for (const contact of contacts) {
    const [key, old] = [registered.find((it) => isSame(it, contact)), earlier.find((it) => isSame(contactOf(it), contact))];
    const pin = key && pinOf(account, key, !!old?.isListed || isListed(contact));
    if (pin && (pin.keyId !== old?.keyId || pin.isListed !== old.isListed)) {
      await storage.put("pins", pin);
    }
  }
}

/**
 * @param {string} account
 * @param {ListedContact & {contact_id: string, public_key_id: string}} key
 * @param {boolean} isListed
 * @returns {Pin}
 */
export function pinOf(account, key, isListed) {
  return { account, contactAccount: key.account_id, contactId: key.contact_id, keyId: key.public_key_id, publicKey: key.public_key, isListed };
}

/**
 * @param {Owner} owner
 * @param {Change} change
 * @returns {Promise<Verification>}
 */
async function syncOnce(owner, { newInvitation, withdrawn, repairs }) {
  // Read the local state first. Another tab may advance it while the request is under way.
  const seenVersion = Number(localStorage.getItem(versionSlot(owner)));
  /** @type {Pin[]} */
  const pins = await storage.all("pins", owner.account);
  /** @type {ServerCopy} */
  const { list, contact_keys: registered, invitations: outcomes } = await owner.api.json(PATH);

  const listState = await checkList(owner, list, seenVersion);
  const authentic = listState === "authentic" ? list : null;
  if (authentic) {
    noteVersion(owner, authentic.version);
  }
  const { joined, open, hasForgedKey } = await settleInvitations(owner, authentic?.invitations.filter((id) => id !== withdrawn) ?? [], outcomes);
  const listed = [...joined, ...(authentic?.contacts ?? [])];
  const vouchedFor = [...listed, ...pins.filter((it) => !authentic || !it.isListed).map(contactOf)];
  const contacts = chooseKeys(vouchedFor.filter((it) => it.account_id !== withdrawn), registered);

  const entries = { contacts, invitations: newInvitation ? [...open, newInvitation] : open };
  const hasChanged = JSON.stringify(entries) !== JSON.stringify({ contacts: authentic?.contacts ?? [], invitations: authentic?.invitations ?? [] });
  const writes = owner.canWrite && listState !== "locked" && (listState === "tampered" ? !!repairs : hasChanged);
  if (writes) {
    await writeList(owner, list, entries);
  }
  await storePins(owner.account, pins, contacts, registered, (contact) => writes || listed.some((it) => isSame(it, contact)));

  /** @type {Verification["statusOf"]} */
  const statusOf = (contactAccount) => {
    const trusted = contacts.find((it) => it.account_id === contactAccount);
    return !trusted ? "unchecked" : registered.some((it) => isSame(it, trusted) && !it.replaced_by_holder) ? "verified" : "changed";
  };
  return { listState: writes ? "authentic" : listState, hasForgedKey, statusOf };
}

/**
 * Updates this browser's pins from the list, and the list from this browser if it can write.
 * @param {Owner} owner
 * @param {Change} change
 * @returns {Promise<Verification>}
 */
export async function syncContacts(owner, change = {}) {
  for (let attempt = 1; ; attempt++) {
    try {
      return await syncOnce(owner, change);
    } catch (error) {
      // A conflict means that another device wrote the list first.
      if (attempt === MAX_ATTEMPTS || !(error instanceof ApiError && error.status === 409)) {
        throw error;
      }
    }
  }
}

/**
 * @param {Keyring} keyring
 * @param {Change} [change]
 * @returns {Promise<Verification>}
 */
export function syncSignedIn(keyring, change) {
  const { api, account } = keyring;
  // Take turns, so that one browser's writes never conflict with each other.
  return navigator.locks.request(PATH, async () => syncContacts({ api, account, key: (await keyring.status()).current, canWrite: true }, change));
}
