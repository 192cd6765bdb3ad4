// The set-up of someone who records: from their key to a recorder that has been tested.

import { initInvitationForm } from "../contacts/invitation.js";
import { syncSignedIn } from "../contacts/verified_list.js";
import { leaveToRecorder, ownDevice, registerDevice, sendAbandonedRecordings } from "../keys/device.js";
import { openMediaStream } from "../recorder/capture.js";
import { saveChoices, savedChoices } from "../recorder/choices.js";
import { errorMessage, field, find, onSubmit, setListItems, setText, sleep, submission } from "../shared/dom.js";
import { practise } from "./practice.js";
import { emailStep, keyStep, nameStep, showStep, skipped } from "./steps.js";

/** @import { Device } from "../keys/device.js" */
/** @import { CurrentKey, Keyring } from "../keys/keyring.js" */
/** @import { UnlockCard } from "../keys/unlock.js" */

const POLL_MS = 2000;
const POSITION_TIMEOUT_MS = 5000;

/**
 * @param {Keyring} keyring
 * @returns {Promise<{recipients: {name: string, delivery: string}[], problems: string[]}>}
 */
async function emergencyReadiness({ api }) {
  return (await api.json("/v1/readiness")).modes.find((/** @type {any} */ it) => it.incident_mode === "emergency");
}

/**
 * @param {HTMLElement} step
 * @param {Keyring} keyring
 * @returns {Promise<void>}
 */
async function showWhoJoined(step, keyring) {
  const { recipients } = await emergencyReadiness(keyring);
  if (recipients.length) {
    const { hasForgedKey } = await syncSignedIn(keyring);
    const lines = recipients.map(({ name, delivery }) => (delivery === "no_address" ? `${name} has accepted, but has given no email address yet.` : `${name} is now your contact.`));
    const isReady = !hasForgedKey && recipients.some((it) => it.delivery !== "no_address");
    setText(find(step, "[data-progress]"), hasForgedKey ? "A key arrived that your link does not vouch for, so nothing is encrypted for it." : lines.join(" "));
    find(step, "[data-progress]").className = isReady ? "notice" : "caution-box";
    Object.assign(find(step, "[data-skip]"), isReady && { textContent: "Continue", className: "wide" });
  }
}

/**
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {Promise<void>}
 */
async function contactStep(keyring, unlock) {
  if ((await emergencyReadiness(keyring)).recipients.length) {
    return;
  }
  const step = showStep("contact");
  initInvitationForm(find(step, "form"), keyring, unlock);
  const done = skipped(step).then(() => true);
  while (!(await Promise.race([done, sleep(POLL_MS)]))) {
    showWhoJoined(step, keyring).catch(() => {});
  }
}

/** @returns {Promise<boolean>} False if the user refuses. A device that has no fix yet still counts. */
function askForLocation() {
  return new Promise((resolve) => {
    navigator.geolocation.getCurrentPosition(() => resolve(true), (error) => resolve(error.code !== error.PERMISSION_DENIED), { timeout: POSITION_TIMEOUT_MS, maximumAge: Infinity });
  });
}

/**
 * @param {Keyring} keyring
 * @param {CurrentKey} key
 * @returns {Promise<Device>}
 */
async function microphoneStep(keyring, key) {
  const existing = await ownDevice(keyring);
  if (existing) {
    return existing;
  }
  const step = showStep("microphone");
  return submission(find(step, "form"), async () => {
    (await openMediaStream(false)).getTracks().forEach((track) => track.stop());
    const hasLocation = field(step, "location").checked && (await askForLocation());
    saveChoices({ ...savedChoices(), location: hasLocation ? "encrypted" : "off" });
    await sendAbandonedRecordings(keyring);
    return registerDevice(keyring, { keyId: key.id, publicKey: key.publicKey });
  });
}

/**
 * @param {Keyring} keyring
 * @param {Device} device
 * @returns {void}
 */
function practiceStep(keyring, device) {
  const step = showStep("practice");
  const [practice, finish] = step.querySelectorAll("form");
  const showResults = (/** @type {{results: string[], problems: string[]}} */ { results, problems }) => {
    setListItems(find(step, "[data-results]"), results);
    setListItems(find(step, "[data-problems]"), problems);
  };
  onSubmit(practice, async () => {
    showResults({ results: [], problems: [] });
    const showProgress = (/** @type {string} */ text) => setText(find(step, "[data-progress]"), text);
    showResults(await practise(keyring, device, showProgress).catch((error) => ({ results: [], problems: [`The practice failed: ${errorMessage(error)}`] })));
    showProgress("");
    find(practice, ".lead").hidden = true;
    Object.assign(find(practice, "button"), { textContent: "Practise again", className: "small plain" });
    find(finish, "button").className = "wide";
  });
  onSubmit(finish, () => leaveToRecorder(keyring));
}

/**
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {Promise<void>}
 */
export async function setUpOwner(keyring, unlock) {
  await nameStep(keyring.api);
  const key = await keyStep(keyring, unlock, false);
  await emailStep(keyring.api);
  await contactStep(keyring, unlock);
  const device = await microphoneStep(keyring, key);
  await syncSignedIn(keyring);
  practiceStep(keyring, device);
}
