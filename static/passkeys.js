// Runs a WebAuthn ceremony for a form: fetches the challenge, prompts the user, then submits the
// form normally with the result in its `credential` field.

import { fromBase64Url, toBase64Url } from "./bytes.js";

/** @type {Record<string, string>} */
const ERROR_MESSAGES = {
  NotAllowedError: "no passkey was used. The request was cancelled or timed out, or this device has no passkey for this site",
  InvalidStateError: "this device already has a passkey for your account",
  SecurityError: "this browser does not allow passkeys at this address",
};

/**
 * Decodes the server's options. `PublicKeyCredential` has built-in equivalents of this function and
 * {@link toJson}, but only in recent browsers.
 * @param {any} options The `publicKey` that the server sent.
 * @returns {PublicKeyCredentialCreationOptions & PublicKeyCredentialRequestOptions}
 */
function fromJson(options) {
  const withId = (/** @type {{id: string}} */ entity) => ({ ...entity, id: fromBase64Url(entity.id) });
  return {
    ...options,
    challenge: fromBase64Url(options.challenge),
    user: options.user && withId(options.user),
    excludeCredentials: options.excludeCredentials?.map(withId),
    allowCredentials: options.allowCredentials?.map(withId),
  };
}

/**
 * @param {PublicKeyCredential} credential
 * @returns {string}
 */
function toJson({ id, type, rawId, response }) {
  /** @type {Record<string, unknown>} */
  const parts = { clientDataJSON: toBase64Url(response.clientDataJSON) };
  if (response instanceof AuthenticatorAttestationResponse) {
    parts.attestationObject = toBase64Url(response.attestationObject);
    parts.transports = response.getTransports?.();
  } else if (response instanceof AuthenticatorAssertionResponse) {
    parts.authenticatorData = toBase64Url(response.authenticatorData);
    parts.signature = toBase64Url(response.signature);
    parts.userHandle = response.userHandle && toBase64Url(response.userHandle);
  }
  return JSON.stringify({ id, type, rawId: toBase64Url(rawId), response: parts });
}

/**
 * @param {HTMLFormElement} form
 * @returns {Promise<void>}
 */
async function runCeremony(form) {
  const field = (/** @type {string} */ name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));
  const response = await fetch(`${form.action}/start`, {
    method: "POST",
    headers: { accept: "application/json" },
    body: new URLSearchParams({ csrf_token: field("csrf_token").value }),
  });
  const { publicKey, error } = await response.json();
  // The session has expired or needs a step-up. The step-up page handles both cases.
  if (response.status === 401 || error?.code === "step_up_required") {
    location.assign(form.dataset.stepUp ?? "");
    return;
  }
  if (error) {
    throw new Error(error.message);
  }
  if (!window.PublicKeyCredential) {
    throw new Error("this browser does not support passkeys; use another method");
  }
  const request = { publicKey: fromJson(publicKey) };
  const credential = form.dataset.passkey === "create" ? navigator.credentials.create(request) : navigator.credentials.get(request);
  field("credential").value = toJson(/** @type {PublicKeyCredential} */ (await credential));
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
      await runCeremony(form);
    } catch (caught) {
      const { name, message } = /** @type {Error} */ (caught);
      problem.textContent = `${ERROR_MESSAGES[name] ?? message}.`;
      problem.hidden = false;
    } finally {
      isRunning = false;
    }
  });
}
