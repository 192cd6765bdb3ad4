// Shows a new recovery phrase, and seals the user's keys with it once they have written it down.

import { toBase64Url, utf8 } from "../bytes.js";
import { generateKey } from "../crypto/key_pair.js";
import { newEntropy, secretsOf, wordsOf } from "../crypto/phrase.js";
import { openBox, sealBox } from "../crypto/secret_box.js";
import { csrfToken } from "../shared/api.js";
import { find, setListItems, submission } from "../shared/dom.js";
import { canAddPasskey, sealWithPasskey } from "./passkey.js";
import { storeSealedKeys } from "./sealed_keys.js";
import { rememberUnlockSecret } from "./unlock_secrets.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Keyring } from "./keyring.js" */

const DRAFT = "draft-phrase";

/**
 * Returns the same entropy even in a new tab, so that words already on paper stay right. The draft is
 * encrypted with the session's CSRF token, so it is useless once the session has ended.
 * @returns {Promise<{entropy: Bytes, replacesDraft: boolean}>}
 */
async function draftEntropy() {
  const [secret, stored] = [utf8(csrfToken()), localStorage.getItem(DRAFT)];
  const draft = stored && (await openBox(secret, DRAFT, stored));
  const entropy = draft || newEntropy();
  localStorage.setItem(DRAFT, await sealBox(secret, DRAFT, entropy));
  return { entropy, replacesDraft: !!stored && !draft };
}

/**
 * @param {Keyring} keyring
 * @returns {Promise<boolean>}
 */
async function shouldOfferPasskey({ api }) {
  return !!(await window.PublicKeyCredential?.isUserVerifyingPlatformAuthenticatorAvailable()) && canAddPasskey(api);
}

/**
 * @param {HTMLElement} section
 * @param {Keyring} keyring
 * @param {{isForNewKey: boolean, staysUnlocked?: boolean}} options
 * @returns {Promise<void>} Resolves once the phrase is in force.
 */
export async function saveNewPhrase(section, keyring, { isForNewKey, staysUnlocked }) {
  const [{ entropy, replacesDraft }, newKeys] = [await draftEntropy(), isForNewKey ? [await generateKey()] : []];
  const offersPasskey = isForNewKey && (await shouldOfferPasskey(keyring));
  find(section, "[data-asks-for-passkey]").hidden = !offersPasskey;
  find(section, "[data-replaces-draft]").hidden = !replacesDraft;
  setListItems(find(section, ".phrase"), await wordsOf(entropy));

  await submission(find(section, "form"), async () => {
    const { unlock, signIn } = await secretsOf(entropy);
    // Seal a key before publishing it, or evidence could be encrypted for a key that nobody has.
    await storeSealedKeys(keyring.api, [...newKeys, ...keyring.rawKeys], unlock, { sign_in_secret: toBase64Url(signIn) });
    rememberUnlockSecret(unlock);
    for (const key of newKeys) {
      await keyring.publish(key.publicKey);
    }
    await keyring.add(newKeys, { staysUnlocked });
    localStorage.removeItem(DRAFT);
    if (offersPasskey) {
      // The phrase is enough by itself, so a declined or limited passkey is no error.
      await sealWithPasskey(keyring).catch(() => {});
    }
  });
  setListItems(find(section, ".phrase"), []);
}
