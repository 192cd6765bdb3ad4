// Runs WebAuthn ceremonies, and converts between the server's JSON and the browser's objects.
// `PublicKeyCredential` has built-in converters, but only in recent browsers.

import { fromBase64Url, toBase64Url, utf8 } from "./bytes.js";

/** @import { Bytes } from "./bytes.js" */
/**
 * @typedef {object} Outcome
 * @property {{id: string}} credential What the server gets. It has no extension results.
 * @property {boolean} hasPrf Whether the passkey supports the PRF extension.
 * @property {Bytes} [prfOutput] A secret that only this passkey can compute.
 */

/** Every passkey has its own PRF, so one input serves them all, even before the account is known. */
const PRF_INPUT = utf8("PurserPasskey:v1");

/** @type {Record<string, string>} */
const ERROR_MESSAGES = {
  NotAllowedError: "no passkey was used. The request was cancelled or timed out, or this device has no passkey for this site",
  InvalidStateError: "this device already has a passkey for your account",
  SecurityError: "this browser does not allow passkeys at this address",
};

/**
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
 * @returns {{id: string, type: string, rawId: string, response: object}}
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
  return { id, type, rawId: toBase64Url(rawId), response: parts };
}

/**
 * @param {"create" | "get"} kind
 * @param {object} options The `publicKey` that the server sent.
 * @param {boolean} wantsPrf
 * @returns {Promise<Outcome>} Rejects with a readable error that keeps the browser's error name.
 */
export async function runCeremony(kind, options, wantsPrf) {
  if (!window.PublicKeyCredential) {
    throw new Error("this browser does not support passkeys; use another method");
  }
  const publicKey = fromJson(options);
  // A security key has a PRF only if that was requested when its passkey was created.
  if (wantsPrf || kind === "create") {
    publicKey.extensions = { ...publicKey.extensions, prf: wantsPrf ? { eval: { first: PRF_INPUT } } : {} };
  }
  const explain = (/** @type {Error} */ { name, message }) => Promise.reject(Object.assign(new Error(ERROR_MESSAGES[name] ?? message), { name }));
  const credential = /** @type {PublicKeyCredential} */ (await navigator.credentials[kind]({ publicKey }).catch(explain));
  const { prf } = credential.getClientExtensionResults();
  const prfOutput = prf?.results?.first && new Uint8Array(/** @type {ArrayBuffer} */ (prf.results.first));
  return { credential: toJson(credential), hasPrf: !!(prf?.enabled || prfOutput), prfOutput };
}
