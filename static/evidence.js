// Entry point for the portal pages that use encryption keys. Each page has only some of the
// components that are initialized here.

import { initInvitationForm } from "./contacts/invitation.js";
import { initContacts } from "./contacts/page.js";
import { initExport } from "./export/export.js";
import { initDeviceSetup } from "./keys/device.js";
import { initKeyPage } from "./keys/key_page.js";
import { Keyring } from "./keys/keyring.js";
import { initEscrowForm, initLinkForm, initShareForm } from "./keys/sharing.js";
import { UnlockCard } from "./keys/unlock.js";
import { initPlayer } from "./player/player.js";
import { initPosition } from "./player/position.js";
import { find, findAll, showPageError, showSavedNotice } from "./shared/dom.js";
import { startAutoRefresh } from "./shared/refresh.js";
import { reportTimeZone } from "./shared/time_zone.js";

/**
 * Plays an alert's recording without a tap, as soon as the page lists one.
 * @returns {void}
 */
function autoplay() {
  const [button] = findAll(document, "[data-autoplay] [data-play]");
  if (button) {
    button.click();
  } else {
    document.addEventListener("refreshed", autoplay, { once: true });
  }
}

/**
 * @param {string} id
 * @param {Keyring} keyring
 * @param {UnlockCard} unlock
 * @returns {void}
 */
function initIncidentPage(id, keyring, unlock) {
  const [player] = findAll(document, "[data-player]");
  const incident = { id, path: player?.dataset.player ?? `/v1/incidents/${id}` };
  const context = { incident, keyring, mediaKeys: () => unlock.mediaKeys(incident) };
  if (player) {
    initPlayer(player, keyring.api, context.mediaKeys);
    initPosition(player, keyring.api, context.mediaKeys, () => unlock.unlockedMediaKeys(incident));
    autoplay();
  }
  findAll(document, "[data-export]").forEach((card) => initExport(card, keyring.api, context.mediaKeys));
  for (const form of document.forms) {
    const initForm = "share" in form.dataset ? initShareForm : "link" in form.dataset ? initLinkForm : "escrow" in form.dataset && initEscrowForm;
    if (initForm) {
      initForm(form, context);
    }
  }
}

/** @returns {Promise<void>} */
async function start() {
  const keyring = await Keyring.ofPage();
  const unlock = new UnlockCard(find(document, "#unlock"), keyring);
  const incidentId = location.pathname.match(/inc_\w+/)?.[0];
  reportTimeZone(keyring.api, keyring.account);
  document.body.classList.add("has-keys");
  if (incidentId) {
    initIncidentPage(incidentId, keyring, unlock);
  }
  /** @type {Record<string, (element: any, keyring: Keyring, unlock: UnlockCard) => unknown>} */
  const components = { "[data-action=invite]": initInvitationForm, "#own-key": initKeyPage, "#list-warnings": initContacts, "#device": initDeviceSetup };
  for (const [selector, init] of Object.entries(components)) {
    await Promise.all(findAll(document, selector).map((element) => init(element, keyring, unlock)));
  }
}

showSavedNotice();
if (document.querySelector("#status")) {
  startAutoRefresh();
}
start().catch(showPageError);
