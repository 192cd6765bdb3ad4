// Uses a passkey's PRF output as the secret that seals and unlocks the user's key.

import { redirectOnStepUp } from "../shared/api.js";
import { runCeremony } from "../webauthn.js";
import { storeSealedKeys } from "./sealed_keys.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Api } from "../shared/api.js" */
/** @import { Outcome } from "../webauthn.js" */
/** @import { Keyring } from "./keyring.js" */

const CEREMONIES = "/v1/account/second-factor/webauthn";
const NO_PRF = "that passkey signs you in, but cannot unlock a key in this browser. Use your recovery phrase for that";

/**
 * Uses one of the account's passkeys. The server is told, so that it knows which device has it.
 * @param {Api} api
 * @returns {Promise<Outcome>}
 */
async function usePasskey(api) {
  const { publicKey } = (await api.post(`${CEREMONIES}/verify/start`)).credential_assertion;
  const outcome = await runCeremony("get", publicKey, true);
  await api.post(`${CEREMONIES}/verify/finish`, outcome.credential);
  return outcome;
}

/**
 * Creates a passkey that can sign in by itself.
 * @param {Api} api
 * @returns {Promise<Outcome>}
 */
async function createPasskey(api) {
  const { publicKey } = (await redirectOnStepUp(api.post(`${CEREMONIES}/register/start`))).credential_creation;
  const authenticatorSelection = { residentKey: "required", requireResidentKey: true, userVerification: "required" };
  const outcome = await runCeremony("create", { ...publicKey, authenticatorSelection }, true);
  await api.post(`${CEREMONIES}/register/finish`, outcome.credential);
  return outcome;
}

/**
 * A first passkey becomes a password's second factor, and losing that would lock its owner out. So
 * such an account must add it under Security, which also issues recovery codes.
 * @param {Api} api
 * @returns {Promise<boolean>}
 */
export async function canAddPasskey(api) {
  const { has_password, did, second_factor_setup_state } = (await api.json("/v1/account")).account;
  return (!has_password && !did) || second_factor_setup_state === "complete";
}

/**
 * @param {Api} api
 * @returns {Promise<Bytes>}
 */
export async function passkeySecret(api) {
  return (await usePasskey(api)).prfOutput ?? Promise.reject(new Error(NO_PRF));
}

/**
 * Seals the unlocked keys with this device's passkey, which it creates if there is none.
 * @param {Keyring} keyring
 * @returns {Promise<void>}
 */
export async function sealWithPasskey({ api, rawKeys }) {
  const created = await createPasskey(api).catch((error) => (error.name === "InvalidStateError" ? undefined : Promise.reject(error)));
  // Some passkeys evaluate their PRF only when they are used, and not when they are created.
  const { credential, prfOutput } = created && (created.prfOutput || !created.hasPrf) ? created : await usePasskey(api);
  if (!prfOutput) {
    throw new Error(NO_PRF);
  }
  await storeSealedKeys(api, rawKeys, prfOutput, { credential_id: credential.id });
}
