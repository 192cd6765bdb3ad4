// Sets this browser up as a capture device, by storing the owner's public key and a token that can
// only add evidence.

import { findByFingerprint } from "../crypto/wrapping.js";
import { Queue } from "../recorder/queue.js";
import { isOutdated } from "../recorder/readiness.js";
import { Uploader } from "../recorder/uploader.js";
import { ApiError } from "../shared/api.js";
import { errorMessage, field, find, onSubmit, reloadWithNotice, runFormAction, setText, showState } from "../shared/dom.js";
import * as storage from "../shared/storage.js";
import { redirectOnStepUp } from "./keyring.js";

/** @import { Keyring } from "./keyring.js" */
/** @import { OwnKeyCard } from "./own_key.js" */
/** @typedef {{slot: 0, account: string, token: string, tokenId: string, keyId: string, publicKey: string}} Device */

/**
 * @param {Keyring} keyring
 * @param {Device | undefined} device
 * @returns {Promise<void>}
 */
async function revokeToken({ api, account }, device) {
  if (device?.account === account) {
    await api.json(`/v1/account/tokens/${device.tokenId}`, { method: "DELETE" }).catch((error) => {
      if (!(error instanceof ApiError && error.status === 404)) {
        throw error;
      }
    });
  }
}

/**
 * Returns a key of the owner's that is stored in this browser or matches the typed fingerprint. The
 * server's list alone is not trusted.
 * @param {OwnKeyCard} ownKeyCard
 * @param {string} typed
 * @returns {Promise<{keyId: string, publicKey: string}>}
 */
async function trustedOwnKey(ownKeyCard, typed) {
  const { published, current } = await ownKeyCard.loadKeys();
  if (current) {
    return { keyId: current.id, publicKey: current.publicKey };
  }
  if (!published.length || !typed.trim()) {
    throw new Error(published.length ? "unlock your key above, or type its fingerprint" : "create your key above first");
  }
  const key = await findByFingerprint(published, typed);
  if (!key) {
    throw new Error("the server lists no key of yours with that fingerprint");
  }
  return { keyId: key.public_key_id, publicKey: key.public_key };
}

/**
 * Uploads unsent recordings with the owner's session, because a new device token cannot add to
 * incidents that the old token opened.
 * @param {Keyring} keyring
 * @param {HTMLElement} card
 * @returns {Promise<void>}
 */
async function sendAbandonedRecordings({ api, account }, card) {
  const [status, discard] = [find(card, "[data-leftovers]"), find(card, "[data-discard]")];
  /** @type {Uploader[]} */
  const failed = [];
  for (const queue of await Queue.claimAbandoned(account)) {
    const uploader = new Uploader(queue, api);
    setText(status, "Uploading the rest of your earlier recordings…");
    await uploader.sendAll().catch((lastError) => failed.push(Object.assign(uploader, { lastError })));
    queue.release();
    setText(status, failed.length ? `Part of an earlier recording was not sent: ${errorMessage(failed[0].lastError)}` : "The rest of your earlier recordings is now on the server.");
  }
  // The owner's session gets `incident_not_found` only if the incident was deleted.
  const unsendable = failed.filter((it) => it.hasFailedPermanently || (it.lastError instanceof ApiError && it.lastError.code === "incident_not_found"));
  discard.hidden = !unsendable.length;
  discard.addEventListener("click", async () => {
    await Promise.all(unsendable.map((it) => it.discard()));
    reloadWithNotice("The parts that could not be sent were discarded.");
  });
}

/**
 * @param {HTMLElement} card
 * @param {Keyring} keyring
 * @param {OwnKeyCard} ownKeyCard
 * @returns {Promise<void>}
 */
export async function initDeviceSetup(card, keyring, ownKeyCard) {
  /** @type {HTMLFormElement} */
  const form = find(card, "form");
  /** @type {Device | undefined} */
  const existingDevice = await storage.get("device", 0);
  const show = async () => {
    const { published, current } = await ownKeyCard.loadKeys();
    const state = !existingDevice ? "new" : existingDevice.account !== keyring.account ? "another" : (await isOutdated(existingDevice)) ? "outdated" : "ready";
    showState(card, state, published.length && !current ? "keyless" : "");
    card.hidden = false;
  };
  ownKeyCard.addEventListener("change", show);
  await show();
  const pendingUploads = sendAbandonedRecordings(keyring, card);

  onSubmit(form, async () => {
    const key = await trustedOwnKey(ownKeyCard, field(form, "fingerprint").value);
    // Wait for the uploads first, so that an interrupted setup cannot leave the device able to
    // record but still signed in.
    await pendingUploads;
    const request = { label: new FormData(form).get("label"), scopes: ["incidents:capture"], expires_at: null };
    const { token, token_id: tokenId } = await redirectOnStepUp(keyring.api.post("/v1/account/tokens", request));
    await storage.put("device", { slot: 0, account: keyring.account, token, tokenId, ...key });
    storage.requestPersistence();
    try {
      await revokeToken(keyring, existingDevice);
    } finally {
      if (field(form, "leave").checked) {
        await keyring.lock();
        await keyring.api.post("/v1/auth/web/logout");
      }
    }
    location.assign("/account/record");
  });
  find(card, "[data-remove]").addEventListener("click", () =>
    runFormAction(form, async () => {
      await revokeToken(keyring, existingDevice);
      await storage.remove("device", 0);
      reloadWithNotice("This browser no longer records.");
    }),
  );
}
