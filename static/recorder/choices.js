// The recorder's remembered choices. The mode is not one of them: the recorder always opens in
// Emergency, because a leftover mode might alert nobody.

/** @typedef {{media: string, location: string}} Preferences */
/** @typedef {Preferences & {mode: string, isPractice?: boolean}} Choices */

const STORAGE_KEY = "recorder";

/** @returns {Preferences} */
export function savedChoices() {
  const saved = new URLSearchParams(localStorage.getItem(STORAGE_KEY) ?? "");
  return { media: saved.get("media") ?? "audio", location: saved.get("location") ?? "off" };
}

/**
 * @param {Preferences} preferences
 * @returns {void}
 */
export function saveChoices({ media, location }) {
  localStorage.setItem(STORAGE_KEY, new URLSearchParams({ media, location }).toString());
}

/**
 * @param {HTMLFormElement} form
 * @returns {Choices}
 */
export function choicesIn(form) {
  return /** @type {any} */ (Object.fromEntries(new FormData(form)));
}

/**
 * @param {HTMLFormElement} form
 * @returns {void}
 */
export function resetChoices(form) {
  for (const [name, value] of Object.entries({ ...savedChoices(), mode: "emergency" })) {
    Object.assign(form.elements.namedItem(name) ?? {}, { value });
  }
}
