// Makes this browser a capture device: a token that can only add evidence, and the owner's public key.

import { findByFingerprint } from "../crypto/wrapping.js";
import { Queue } from "../recorder/queue.js";
import { isOutdated } from "../recorder/readiness.js";
import { Uploader } from "../recorder/uploader.js";
import { Refusal } from "../shared/api.js";
import { attempt, explain, field, find, onSubmit, reloadSaying, say, showState } from "../shared/dom.js";
import * as storage from "../shared/storage.js";
import { orStepUp } from "./keyring.js";

/** @import { Keyring } from "./keyring.js" */
/** @import { OwnKey } from "./own_key.js" */
/** @typedef {{slot: 0, account: string, token: string, tokenId: string, keyId: string, publicKey: string}} Device */

/**
 * @param {Keyring} keyring
 * @param {Device | undefined} device
 * @returns {Promise<void>}
 */
async function revoke({ api, account }, device) {
  if (device?.account === account) {
    await api.json(`/v1/account/tokens/${device.tokenId}`, { method: "DELETE" }).catch((error) => {
      if (!(error instanceof Refusal && error.status === 404)) {
        throw error;
      }
    });
  }
}

/**
 * One that this browser holds, or whose fingerprint was typed. The server's word is not enough.
 * @param {OwnKey} ownKey
 * @param {string} typed
 * @returns {Promise<{keyId: string, publicKey: string}>}
 */
async function trustedOwnKey(ownKey, typed) {
  const { published, current } = await ownKey.look();
  if (current) {
    return { keyId: current.id, publicKey: current.publicKey };
  }
  if (!published.length || !typed.trim()) {
    throw new Error(published.length ? "unlock your key above, or type its fingerprint" : "first make your key, above");
  }
  const key = await findByFingerprint(published, typed);
  if (!key) {
    throw new Error("the server lists no key of yours with that fingerprint");
  }
  return { keyId: key.public_key_id, publicKey: key.public_key };
}

/**
 * A new token cannot add to what the old one opened, and the owner's session can.
 * @param {Keyring} keyring
 * @param {HTMLElement} card
 * @returns {Promise<void>}
 */
async function sendLeftovers({ api, account }, card) {
  const [status, discard] = [find(card, "[data-leftovers]"), find(card, "[data-discard]")];
  /** @type {Uploader[]} */
  const failed = [];
  for (const queue of await Queue.adopt(account)) {
    const uploader = new Uploader(queue, api);
    say(status, "Sending what earlier recordings left on this device…");
    await uploader.sendAll().catch((trouble) => failed.push(Object.assign(uploader, { trouble })));
    queue.release();
    say(status, failed.length ? `Part of an earlier recording was not sent: ${explain(failed[0].trouble)}` : "What earlier recordings left on this device is now on the server.");
  }
  // To its owner's session, an incident is unknown only once it was deleted.
  const hopeless = failed.filter((it) => it.isHopeless || (it.trouble instanceof Refusal && it.trouble.code === "incident_not_found"));
  discard.hidden = !hopeless.length;
  discard.addEventListener("click", async () => {
    await Promise.all(hopeless.map((it) => it.discard()));
    reloadSaying("What could not be sent was discarded.");
  });
}

/**
 * @param {HTMLElement} card
 * @param {Keyring} keyring
 * @param {OwnKey} ownKey
 * @returns {Promise<void>}
 */
export async function useDeviceSetUp(card, keyring, ownKey) {
  /** @type {HTMLFormElement} */
  const form = find(card, "form");
  /** @type {Device | undefined} */
  const earlier = await storage.get("device", 0);
  const show = async () => {
    const { published, current } = await ownKey.look();
    const state = !earlier ? "new" : earlier.account !== keyring.account ? "another" : (await isOutdated(earlier)) ? "outdated" : "ready";
    showState(card, state, published.length && !current ? "keyless" : "");
    card.hidden = false;
  };
  ownKey.addEventListener("change", show);
  await show();
  const leftovers = sendLeftovers(keyring, card);

  onSubmit(form, async () => {
    const key = await trustedOwnKey(ownKey, field(form, "fingerprint").value);
    // First, so that the device is never set up while it is still signed in by mistake.
    await leftovers;
    const request = { label: new FormData(form).get("label"), scopes: ["incidents:capture"], expires_at: null };
    const { token, token_id: tokenId } = await orStepUp(keyring.api.post("/v1/account/tokens", request));
    await storage.put("device", { slot: 0, account: keyring.account, token, tokenId, ...key });
    storage.askToPersist();
    try {
      await revoke(keyring, earlier);
    } finally {
      if (field(form, "leave").checked) {
        await keyring.lock();
        await keyring.api.post("/v1/auth/web/logout");
      }
    }
    location.assign("/account/record");
  });
  find(card, "[data-remove]").addEventListener("click", () =>
    attempt(form, async () => {
      await revoke(keyring, earlier);
      await storage.remove("device", 0);
      reloadSaying("This browser no longer records.");
    }),
  );
}
