// The set-up of a trusted contact, who has opened an invitation link.

import { contactProof } from "../crypto/contact_proofs.js";
import { isTransient } from "../shared/api.js";
import { find, setText, showState } from "../shared/dom.js";
import { forgetLink, receivedLink } from "./received_link.js";
import { emailStep, keyStep, nameStep, showStep } from "./steps.js";

/** @import { Keyring } from "../keys/keyring.js" */
/** @import { UnlockCard } from "../keys/unlock.js" */
/** @import { Link } from "./received_link.js" */

/**
 * @param {Link} link
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {Promise<string>} The owner's name.
 */
async function accept({ token, secret }, keyring, unlock) {
  const { api, account } = keyring;
  const { owner_account_id, owner_name } = await api.post("/v1/contact-invitations/preview", { token }).catch((error) => {
    if (!isTransient(error)) {
      forgetLink();
    }
    throw error;
  });
  if (owner_account_id === account) {
    throw new Error("this is your own link; send it to the person you trust");
  }
  await nameStep(api);
  // A contact's key stays unlocked, so that an alert plays without delay.
  const { publicKey: public_key } = await keyStep(keyring, unlock, true);
  const proof = await contactProof(secret, owner_account_id, { account_id: account, public_key });
  await api.post("/v1/contact-invitations/accept", { token, public_key, proof });
  forgetLink();
  return owner_name;
}

/**
 * @param {Keyring} keyring
 * @returns {Promise<string>} The name of whoever most recently made the user their contact.
 */
async function latestOwner({ api, account }) {
  const relationships = await api.list("/v1/trusted-contact-relationships", "trusted_contact_relationships");
  const latest = relationships.filter((it) => it.relationship_state === "active" && it.recipient_account_id === account).at(-1);
  return latest?.owner_name ?? Promise.reject(new Error("open your invitation link again, in this browser"));
}

/**
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {Promise<void>}
 */
export async function setUpContact(keyring, unlock) {
  const link = receivedLink();
  const owner = await (link ? accept(link, keyring, unlock) : latestOwner(keyring));
  const isReachable = await emailStep(keyring.api);
  setText(find(document, "[data-owner]"), owner);
  showState(showStep("done"), isReachable ? "reachable" : "unreachable");
}
