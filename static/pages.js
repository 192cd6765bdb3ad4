// Runs on every page of the portal and the dashboard. Only passkeys require this script.

import { forgetUnlockSecrets } from "./keys/unlock_secrets.js";
import { initPasskeyForm } from "./passkeys.js";
import { showLocalTimes } from "./shared/local_time.js";

const FEEDBACK_MS = 2000;
/** A form that downloads a file stays on the page, so the block must end by itself. */
const REPEAT_BLOCK_MS = 3000;

/** @param {HTMLElement} button */
function initCopyButton(button) {
  const code = /** @type {HTMLElement} */ (button.previousElementSibling);
  const label = /** @type {Text} */ (button.firstChild);
  button.hidden = false;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(code.textContent ?? "");
      label.data = "Copied";
    } catch {
      // The Clipboard API is unavailable over plain HTTP, so select the text instead.
      getSelection()?.selectAllChildren(code);
      label.data = "Selected";
    }
    setTimeout(() => (label.data = "Copy"), FEEDBACK_MS);
  });
}

/**
 * Fills inputs from the URL fragment. Emailed links carry their token there, because browsers never
 * send the fragment to a server.
 */
function fillFromFragment() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  for (const input of document.querySelectorAll("input")) {
    if (input.hasAttribute("data-from-fragment")) {
      input.value = fragment.get(input.name) ?? input.value;
      /** @type {HTMLElement} */ (input.closest("label")).hidden = input.readOnly ? !input.value : !!input.value;
    }
  }
}

/**
 * Ignores a double click. The server would also act only once, but not if the clicks reach different nodes.
 * @param {SubmitEvent} event
 */
function blockRepeat(event) {
  const form = /** @type {HTMLFormElement} */ (event.target);
  if (event.defaultPrevented || form.method !== "post") {
    return;
  }
  if (form.ariaBusy) {
    event.preventDefault();
    return;
  }
  form.ariaBusy = "true";
  setTimeout(() => (form.ariaBusy = null), REPEAT_BLOCK_MS);
}

/** @param {HTMLInputElement} toggle */
function initSelectAll(toggle) {
  toggle.hidden = false;
  toggle.addEventListener("change", () => {
    for (const box of toggle.form?.querySelectorAll("input") ?? []) {
      box.checked = box.type === "checkbox" && toggle.checked;
    }
  });
}

addEventListener("submit", blockRepeat);
for (const input of document.querySelectorAll("input")) {
  if (input.hasAttribute("data-select-all")) {
    initSelectAll(input);
  }
}
// A form that comes back after an error or a step-up may be in a collapsed section.
document.querySelector("details:has([data-typed])")?.setAttribute("open", "");
for (const form of document.forms) {
  if (form.dataset.passkey) {
    initPasskeyForm(form);
  } else if (form.getAttribute("action")?.endsWith("/sign-out")) {
    form.addEventListener("submit", forgetUnlockSecrets);
  }
}
if (document.querySelector("meta[name=signed-out]")) {
  forgetUnlockSecrets();
}
for (const button of document.querySelectorAll("button")) {
  if (button.hasAttribute("data-copy")) {
    initCopyButton(button);
  }
}
showLocalTimes(document);
fillFromFragment();
addEventListener("hashchange", fillFromFragment);

// Replace a POST response's history entry with the form's page, so a reload does not resubmit.
if (!location.hash) {
  history.replaceState(null, "", document.body.dataset.here);
}
