// Sets this browser up as a capture device, by storing the owner's public key and a token that can
// only add evidence.

import { syncSignedIn } from "../contacts/verified_list.js";
import { findByFingerprint } from "../crypto/wrapping.js";
import { Queue } from "../recorder/queue.js";
import { isOutdated } from "../recorder/readiness.js";
import { Uploader } from "../recorder/uploader.js";
import { Api, ApiError, redirectOnStepUp } from "../shared/api.js";
import { errorMessage, field, find, onSubmit, reloadWithNotice, runFormAction, setText, showState } from "../shared/dom.js";
import * as storage from "../shared/storage.js";

/** @import { Keyring } from "./keyring.js" */
/** @import { UnlockCard } from "./unlock.js" */
/** @typedef {{keyId: string, publicKey: string}} OwnerKey */
/** @typedef {{slot: 0, account: string, token: string, tokenId: string} & OwnerKey} Device */

const RECORDER = "/account/record";

/**
 * @param {Device | undefined} device
 * @param {string} account
 * @returns {Promise<void>}
 */
async function revokeOwnToken(device, account) {
  if (device?.account === account) {
    await new Api().post("/v1/auth/revoke", { token: device.token });
  }
}

/**
 * @param {Keyring} keyring
 * @returns {Promise<Device | undefined>} This browser's set-up, if it is the user's and still works.
 */
export async function ownDevice({ account }) {
  /** @type {Device | undefined} */
  const device = await storage.get("device", 0);
  return device?.account === account && !(await isOutdated(device)) ? device : undefined;
}

/**
 * @param {Keyring} keyring
 * @param {OwnerKey} key
 * @returns {Promise<Device>}
 */
export async function registerDevice(keyring, key) {
  const { api, account } = keyring;
  const replaced = await storage.get("device", 0);
  const request = { label: "Recorder", scopes: ["incidents:capture"], expires_at: null, on_device: true };
  const { token, token_id: tokenId } = await redirectOnStepUp(api.post("/v1/account/tokens", request));
  /** @type {Device} */
  const device = { slot: 0, account, token, tokenId, ...key };
  await storage.put("device", device);
  await keyring.keepListKeyIfRecorder();
  storage.requestPersistence();
  await revokeOwnToken(replaced, account);
  return device;
}

/**
 * Locks the key and signs out, so that whoever takes the device finds only the recorder.
 * @param {Keyring} keyring
 * @returns {Promise<void>}
 */
export async function leaveToRecorder(keyring) {
  await keyring.lock();
  await keyring.api.post("/v1/auth/web/logout");
  location.replace(RECORDER);
}

/**
 * Uploads unsent recordings with the owner's session, because a new device token cannot add to
 * incidents that the old token opened.
 * @param {Keyring} keyring
 * @param {() => void} onStart
 * @returns {Promise<Uploader[]>} An uploader for each recording, whether or not it succeeded.
 */
export async function sendAbandonedRecordings({ api, account }, onStart = () => {}) {
  const uploaders = (await Queue.claimAbandoned(account)).map((queue) => new Uploader(queue, api));
  for (const uploader of uploaders) {
    onStart();
    await uploader.sendAll().catch((error) => (uploader.lastError = error));
    uploader.queue.release();
  }
  return uploaders;
}

/**
 * @param {HTMLElement} card
 * @param {Keyring} keyring
 * @returns {Promise<void>}
 */
async function showAbandonedRecordings(card, keyring) {
  const [status, discard] = [find(card, "[data-leftovers]"), find(card, "[data-discard]")];
  const uploaders = await sendAbandonedRecordings(keyring, () => setText(status, "Uploading the rest of your earlier recordings…"));
  const failed = uploaders.filter((it) => !it.isDone);
  if (uploaders.length) {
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
 * Returns a key of the owner's that is unlocked in this browser or matches the typed fingerprint. The
 * server's list alone is not trusted.
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @param {string} typed
 * @returns {Promise<OwnerKey>}
 */
async function trustedOwnKey(keyring, unlock, typed) {
  if (!typed.trim()) {
    const key = await unlock.currentKey("Setting up this device needs your key.", (it) => it.listKey);

    return { keyId: key.id, publicKey: key.publicKey };
  }
  const key = await findByFingerprint((await keyring.status()).published, typed);
  if (!key) {
    throw new Error("the server lists no key of yours with that fingerprint");
  }
  return { keyId: key.public_key_id, publicKey: key.public_key };
}

/**
 * @param {HTMLElement} card
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {Promise<void>}
 */
export async function initDeviceSetup(card, keyring, unlock) {
  /** @type {HTMLFormElement} */
  const form = find(card, "form");
  /** @type {Device | undefined} */
  const device = await storage.get("device", 0);
  const { published, current } = await keyring.status();
  const state = !device ? "new" : device.account !== keyring.account ? "another" : (await isOutdated(device)) ? "outdated" : "ready";
  showState(card, state, published.length && !current?.listKey ? "keyless" : "");
  const pendingUploads = showAbandonedRecordings(card, keyring);

  onSubmit(form, async () => {
    const key = await trustedOwnKey(keyring, unlock, field(form, "fingerprint").value);
    // Finish the slow steps first, so that an interrupted setup cannot leave the device able to
    // record but still signed in.
    await Promise.all([pendingUploads, syncSignedIn(keyring)]);
    await registerDevice(keyring, key);
    await (field(form, "leave").checked ? leaveToRecorder(keyring) : location.assign(RECORDER));
  });
  find(card, "[data-remove]").addEventListener("click", () =>
    runFormAction(form, async () => {
      await revokeOwnToken(device, keyring.account);
      await storage.remove("device", 0);
      reloadWithNotice("This browser no longer records.");
    }),
  );
  card.hidden = false;
}
