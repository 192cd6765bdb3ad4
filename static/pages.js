// What every page of the portal and the dashboard does in the browser. Only passkeys depend on it.

import { usePasskey } from "./passkeys.js";

const FEEDBACK_MS = 2000;

/** @param {HTMLElement} button */
function copyOnPress(button) {
  const code = /** @type {HTMLElement} */ (button.previousElementSibling);
  const word = /** @type {Text} */ (button.firstChild);
  button.hidden = false;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(code.textContent ?? "");
      word.data = "Copied";
    } catch {
      // Over plain HTTP there is no clipboard to write to.
      getSelection()?.selectAllChildren(code);
      word.data = "Selected";
    }
    setTimeout(() => (word.data = "Copy"), FEEDBACK_MS);
  });
}

/** A mailed link has its token after the `#`, which browsers send to no server. */
function fillFromFragment() {
  const given = new URLSearchParams(location.hash.slice(1));
  for (const input of document.querySelectorAll("input")) {
    if (input.hasAttribute("data-from-fragment")) {
      input.value = given.get(input.name) ?? input.value;
      /** @type {HTMLElement} */ (input.closest("label")).hidden = input.readOnly ? !input.value : !!input.value;
    }
  }
}

for (const form of document.forms) {
  if (form.dataset.passkey) {
    usePasskey(form);
  }
}
for (const button of document.querySelectorAll("button")) {
  if (button.hasAttribute("data-copy")) {
    copyOnPress(button);
  }
}
fillFromFragment();
addEventListener("hashchange", fillFromFragment);

// A form's reply stands in for the form's own page, so that reloading does not send it again.
if (!location.hash) {
  history.replaceState(null, "", document.body.dataset.here);
}
