// Entry point for the portal pages that use encryption keys. Each page has only some of the
// components that are initialized here.

import { initKeyVerification } from "./keys/contacts.js";
import { initDeviceSetup } from "./keys/device.js";
import { Keyring } from "./keys/keyring.js";
import { OwnKeyCard } from "./keys/own_key.js";
import { initEscrowForm, initLinkForm, initShareForm } from "./keys/sharing.js";
import { initPlayer } from "./player/player.js";
import { Api, ApiError } from "./shared/api.js";
import { errorMessage, find, findAll, showSavedNotice } from "./shared/dom.js";
import { startAutoRefresh } from "./shared/refresh.js";

/** @returns {Promise<void>} */
async function start() {
  if (!crypto.subtle) {
    throw new Error("the browser requires HTTPS for encryption");
  }
  const keyring = new Keyring(find(document, "meta[name=account]").getAttribute("content") ?? "", Api.forSession());
  const ownKeyCard = new OwnKeyCard(find(document, "#own-key"), keyring);
  const incidentId = location.pathname.match(/inc_\w+/)?.[0];
  document.body.classList.add("has-keys");

  if (!incidentId) {
    await ownKeyCard.show();
    await initKeyVerification(findAll(document, "[data-verify]"), keyring);
    await Promise.all(findAll(document, "#device").map((card) => initDeviceSetup(card, keyring, ownKeyCard)));
    return;
  }
  const player = findAll(document, "[data-player]")[0];
  const incident = { id: incidentId, path: player?.dataset.player ?? `/v1/incidents/${incidentId}` };
  const context = { incident, keyring, mediaKeys: () => ownKeyCard.mediaKeys(incident) };
  if (player) {
    initPlayer(player, keyring.api, context.mediaKeys);
  }
  for (const form of document.forms) {
    const initForm = "share" in form.dataset ? initShareForm : "link" in form.dataset ? initLinkForm : "escrow" in form.dataset && initEscrowForm;
    if (initForm) {
      initForm(form, context);
    }
  }
}

showSavedNotice();
if (document.querySelector("#status")) {
  startAutoRefresh();
}
start().catch((error) => {
  const textContent = error instanceof ApiError ? errorMessage(error) : `Keys cannot be used here: ${errorMessage(error)}`;
  find(document, "main").prepend(Object.assign(document.createElement("p"), { className: "problem sentence", role: "alert", textContent }));
});
