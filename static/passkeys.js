// Runs a WebAuthn ceremony for a form: fetches the challenge, prompts the user, then submits the
// form normally with the result in its `credential` field.

import { rememberUnlockSecret } from "./keys/unlock_secrets.js";
import { runCeremony } from "./webauthn.js";

/**
 * @param {HTMLFormElement} form
 * @returns {Promise<void>}
 */
async function submitWithPasskey(form) {
  const field = (/** @type {string} */ name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));
  const response = await fetch(`${form.action}/start`, {
    method: "POST",
    headers: { accept: "application/json" },
    body: new URLSearchParams({ csrf_token: field("csrf_token").value }),
  });
  const { publicKey, error } = await response.json();
  // The session has expired or needs a step-up. The server handles both, and keeps what was typed.
  if (response.status === 401 || error?.code === "step_up_required") {
    form.submit();
    return;
  }
  if (error) {
    throw new Error(error.message);
  }
  const { credential, prfOutput } = await runCeremony(form.dataset.passkey === "create" ? "create" : "get", publicKey, "unlocksKey" in form.dataset);
  if (prfOutput) {
    rememberUnlockSecret(prfOutput);
  }
  field("credential").value = JSON.stringify(credential);
  form.submit();
}

/** @param {HTMLFormElement} form */
export function initPasskeyForm(form) {
  const problem = /** @type {HTMLElement} */ (form.querySelector(".problem"));
  let isRunning = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    // Ignore repeat submits: a new challenge would replace the one that the browser is signing.
    if (isRunning) {
      return;
    }
    [isRunning, problem.hidden] = [true, true];
    try {
      await submitWithPasskey(form);
    } catch (caught) {
      problem.textContent = `${/** @type {Error} */ (caught).message}.`;
      problem.hidden = false;
    } finally {
      isRunning = false;
    }
  });
}
