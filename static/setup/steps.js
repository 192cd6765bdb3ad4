// The set-up steps that an owner and a contact share. A step that is already done shows nothing, so
// the set-up resumes where it was left.

import { saveNewPhrase } from "../keys/new_phrase.js";
import { listSealedKeys } from "../keys/sealed_keys.js";
import { redirectOnStepUp } from "../shared/api.js";
import { find, findAll, onSubmit, submission } from "../shared/dom.js";

/** @import { CurrentKey, Keyring } from "../keys/keyring.js" */
/** @import { UnlockCard } from "../keys/unlock.js" */
/** @import { Api } from "../shared/api.js" */

const ALERT_ADDRESS = "/v1/account/alert-address";

/**
 * Shows one step, and hides the others.
 * @param {string} name
 * @returns {HTMLElement}
 */
export function showStep(name) {
  const step = find(document, `[data-step=${name}]`);
  findAll(document, "[data-step]").forEach((it) => (it.hidden = it !== step));
  scrollTo(0, 0);
  find(step, "h2").focus({ preventScroll: true });
  return step;
}

/**
 * @param {HTMLElement} step
 * @returns {Promise<unknown>} Resolves when the user chooses to go on.
 */
export function skipped(step) {
  return new Promise((resolve) => find(step, "[data-skip]").addEventListener("click", resolve));
}

/**
 * @param {Api} api
 * @returns {Promise<void>}
 */
export async function nameStep(api) {
  if (!(await api.json("/v1/account")).account.display_name) {
    const step = showStep("name");
    await submission(find(step, "form"), (fields) => api.post("/v1/account", { display_name: fields.get("display_name") }, "PATCH"));
    step.hidden = true;
  }
}

/**
 * Leaves the user with a published key that a recovery phrase unlocks.
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @param {boolean} staysUnlocked Whether this browser keeps a new key unlocked.
 * @returns {Promise<CurrentKey>}
 */
export async function keyStep(keyring, unlock, staysUnlocked) {
  const [{ published }, sealed] = await Promise.all([keyring.status(), listSealedKeys(keyring.api)]);
  const newest = published.at(-1);
  if (!sealed.some((it) => it.public_key === newest?.public_key && !it.passkey_id)) {
    if (newest) {
      await unlock.sealableKey("You already have a key. Unlock it, and it gets a recovery phrase.");
    }
    await saveNewPhrase(showStep("phrase"), keyring, { isForNewKey: !newest, staysUnlocked });
  }
  return unlock.currentKey("You already have a key, which this device needs.", (key) => key.privateKey);
}

/**
 * @param {Api} api
 * @returns {Promise<boolean>} Whether the user can be emailed.
 */
export async function emailStep(api) {
  const canMail = "canMail" in find(document, "#setup").dataset;
  if (!canMail || (await api.json(ALERT_ADDRESS)).alert_address.email) {
    return canMail;
  }
  const step = showStep("email");
  const [send, confirm] = step.querySelectorAll("form");
  onSubmit(send, async (fields) => {
    await redirectOnStepUp(api.post(`${ALERT_ADDRESS}/challenge`, { email: String(fields.get("email")).trim() }));
    Object.assign(find(send, "button"), { textContent: "Email me another code", className: "small plain" });
    confirm.hidden = false;
    find(confirm, "input").focus();
  });
  const confirmed = submission(confirm, (fields) => redirectOnStepUp(api.post(`${ALERT_ADDRESS}/verify`, { code: fields.get("code") })));
  return Promise.race([confirmed.then(() => true), skipped(step).then(() => false)]);
}
