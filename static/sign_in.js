// Signs in with a recovery phrase. The form sends a secret that is derived from the phrase, and that
// cannot decrypt anything.

import { toBase64Url } from "./bytes.js";
import { parsePhrase, secretsOf } from "./crypto/phrase.js";
import { rememberUnlockSecret } from "./keys/unlock_secrets.js";
import { field, find, onSubmit } from "./shared/dom.js";

/** @type {HTMLFormElement} */
const form = find(document, "form[data-phrase]");

onSubmit(form, async () => {
  const { unlock, signIn } = await secretsOf(await parsePhrase(field(form, "phrase").value));
  rememberUnlockSecret(unlock);
  find(form, "[name=sign_in_secret]").setAttribute("value", toBase64Url(signIn));
  // Clear the words, so that the Back button cannot restore them.
  field(form, "phrase").value = "";
  form.submit();
});
