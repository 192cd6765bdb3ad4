// The "Export for a lawyer" card, which saves a recording with a report and the proof of its origin.

import { find, onSubmit, saveAs, setText } from "../shared/dom.js";
import { buildExport } from "./build.js";
import { downloadBundle } from "./download.js";

/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Api } from "../shared/api.js" */

/** Browsers use these errors for a Blob that they had no room to store. */
const STORAGE_ERRORS = ["NotReadableError", "QuotaExceededError"];

/**
 * @param {HTMLElement} card
 * @param {Api} api
 * @param {() => Promise<MediaKey[]>} mediaKeys
 * @returns {void}
 */
export function initExport(card, api, mediaKeys) {
  const { export: path = "", incident: incidentId = "" } = card.dataset;
  const [progress, result] = [find(card, "[data-progress]"), find(card, "[role=status]")];
  const showProgress = (/** @type {string} */ step) => (/** @type {number} */ fraction) => setText(progress, `${step}: ${Math.floor(fraction * 100)}%. Keep this page open.`);

  const save = async () => {
    result.textContent = "";
    const keys = await mediaKeys();
    showProgress("Downloading")(0);
    const jwks = await api.json("/.well-known/jwks.json");
    const archive = await downloadBundle(api, path, showProgress("Downloading"));
    const { name, content, isIncomplete } = await buildExport({ incidentId, server: location.origin, archive, jwks, keys }, showProgress("Preparing"));
    saveAs(content, name);
    result.textContent = `Saved as ${name}. Send the whole file, unchanged.${isIncomplete ? " Parts of the recording are missing, and the report lists them." : ""}`;
  };
  const explain = (/** @type {Error} */ error) => Promise.reject(STORAGE_ERRORS.includes(error.name) ? new Error("this device has no room for the export. Free some space, or use a computer") : error);
  onSubmit(find(card, "form"), () => save().catch(explain).finally(() => setText(progress, "")));
}
