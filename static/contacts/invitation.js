// Creates an invitation link for a contact, and shows it as text and as a QR code.

import { linkSecret } from "../crypto/contact_proofs.js";
import { redirectOnStepUp } from "../shared/api.js";
import { find, onSubmit } from "../shared/dom.js";
import { seededId } from "../shared/ids.js";
import { encodeQr } from "../shared/qr.js";
import { syncSignedIn } from "./verified_list.js";

/** @import { Keyring } from "../keys/keyring.js" */
/** @import { UnlockCard } from "../keys/unlock.js" */

/** The blank margin that a scanner needs, in modules. */
const QUIET_ZONE = 4;

/**
 * @param {Element} svg
 * @param {string} text
 * @returns {void}
 */
function drawQr(svg, text) {
  const grid = encodeQr(text) ?? [];
  const size = grid.length + 2 * QUIET_ZONE;
  const squares = grid.flatMap((row, y) => row.map((isDark, x) => (isDark ? `M${x + QUIET_ZONE} ${y + QUIET_ZONE}h1v1h-1z` : "")));
  svg.setAttribute("viewBox", `0 0 ${size} ${size}`);
  svg.toggleAttribute("hidden", !grid.length);
  find(svg, "path").setAttribute("d", squares.join(""));
}

/**
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {Promise<string>}
 */
async function createLink(keyring, unlock) {
  const { listKey } = await unlock.currentKey("An invitation link needs your key.", (key) => key.listKey);
  if ((await syncSignedIn(keyring)).listState === "tampered") {
    throw new Error("the server’s copy of your verified contacts was altered. Deal with that under Contacts first");
  }
  // The link's secret depends on the ID, so the server must not be able to reuse an old one.
  const { id, seed } = await seededId("cinv_", keyring.account);
  const { token } = await redirectOnStepUp(keyring.api.post("/v1/contact-invitations", { id_seed: seed }));
  await syncSignedIn(keyring, { newInvitation: id });
  // The token comes last, so that the server refuses a link that was cut short.
  return `${location.origin}/join#secret=${await linkSecret(/** @type {CryptoKey} */ (listKey), id)}&token=${token}`;
}

/**
 * @param {HTMLFormElement} form
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {void}
 */
export function initInvitationForm(form, keyring, unlock) {
  const [made, send] = [find(form, "[data-made]"), find(form, "[data-send]")];
  onSubmit(form, async () => {
    const url = await createLink(keyring, unlock);
    drawQr(find(made, "svg"), url);
    find(made, "code").textContent = url;
    Object.assign(send, { hidden: !navigator.share, onclick: () => navigator.share({ url }).catch(() => {}) });
    Object.assign(find(form, "[data-create]"), { textContent: "Create a link for another person", className: "small plain" });
    made.hidden = false;
    made.scrollIntoView({ block: "nearest" });
  });
}
