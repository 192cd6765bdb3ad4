// Runs a passkey ceremony for a form: fetches the challenge, asks the browser, and then sends the
// form as any other, with the answer in its `credential` field.

import { fromBase64Url, toBase64Url } from "./bytes.js";

/** @type {Record<string, string>} */
const EXPLANATIONS = {
  NotAllowedError: "no passkey was used. It was cancelled, took too long, or this device has none for this site",
  InvalidStateError: "this device already has a passkey for your account",
  SecurityError: "this browser does not allow passkeys at this address",
};

/**
 * `PublicKeyCredential` can do this and {@link toJson} itself, but only in recent browsers.
 * @param {any} options The `publicKey` that the server sent.
 * @returns {PublicKeyCredentialCreationOptions & PublicKeyCredentialRequestOptions}
 */
function fromJson(options) {
  const withId = (/** @type {{id: string}} */ thing) => ({ ...thing, id: fromBase64Url(thing.id) });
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
async function answer(form) {
  const field = (/** @type {string} */ name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));
  const response = await fetch(`${form.action}/start`, {
    method: "POST",
    headers: { accept: "application/json" },
    body: new URLSearchParams({ csrf_token: field("csrf_token").value }),
  });
  const { publicKey, error } = await response.json();
  // The session has ended, or must prove itself first. The page knows what to ask for.
  if (response.status === 401 || error?.code === "step_up_required") {
    location.assign(form.dataset.stepUp ?? "");
    return;
  }
  if (error) {
    throw new Error(error.message);
  }
  if (!window.PublicKeyCredential) {
    throw new Error("this browser does not support passkeys; use another way");
  }
  const request = { publicKey: fromJson(publicKey) };
  const asked = form.dataset.passkey === "create" ? navigator.credentials.create(request) : navigator.credentials.get(request);
  field("credential").value = toJson(/** @type {PublicKeyCredential} */ (await asked));
  form.submit();
}

/** @param {HTMLFormElement} form */
export function usePasskey(form) {
  const problem = /** @type {HTMLElement} */ (form.querySelector(".problem"));
  let isAsking = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    // A second challenge would replace the one that the browser is already answering.
    if (isAsking) {
      return;
    }
    [isAsking, problem.hidden] = [true, true];
    try {
      await answer(form);
    } catch (caught) {
      const { name, message } = /** @type {Error} */ (caught);
      problem.textContent = `${EXPLANATIONS[name] ?? message}.`;
      problem.hidden = false;
    } finally {
      isAsking = false;
    }
  });
}
