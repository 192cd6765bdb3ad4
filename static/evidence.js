// The portal's pages that hold keys. Each has only some of these parts.

import { useVerifying } from "./keys/contacts.js";
import { useDeviceSetUp } from "./keys/device.js";
import { Keyring } from "./keys/keyring.js";
import { OwnKey } from "./keys/own_key.js";
import { useEscrow, useLinkWithKey, useSharing } from "./keys/sharing.js";
import { usePlayer } from "./player/player.js";
import { Api, Refusal } from "./shared/api.js";
import { explain, find, findAll, sayWhyReloaded } from "./shared/dom.js";
import { keepCurrent } from "./shared/refresh.js";

/** @returns {Promise<void>} */
async function start() {
  if (!crypto.subtle) {
    throw new Error("a browser handles keys only at an https address");
  }
  const keyring = new Keyring(find(document, "meta[name=account]").getAttribute("content") ?? "", Api.ofSession());
  const ownKey = new OwnKey(find(document, "#own-key"), keyring);
  const incidentId = location.pathname.match(/inc_\w+/)?.[0];
  document.body.classList.add("has-keys");

  if (!incidentId) {
    await ownKey.show();
    await useVerifying(findAll(document, "[data-verify]"), keyring);
    await Promise.all(findAll(document, "#device").map((card) => useDeviceSetUp(card, keyring, ownKey)));
    return;
  }
  const player = findAll(document, "[data-player]")[0];
  const incident = { id: incidentId, path: player?.dataset.player ?? `/v1/incidents/${incidentId}` };
  const context = { incident, keyring, mediaKeys: () => ownKey.mediaKeys(incident) };
  if (player) {
    usePlayer(player, keyring.api, context.mediaKeys);
  }
  for (const form of document.forms) {
    const use = "share" in form.dataset ? useSharing : "link" in form.dataset ? useLinkWithKey : "escrow" in form.dataset && useEscrow;
    if (use) {
      use(form, context);
    }
  }
}

sayWhyReloaded();
if (document.querySelector("#status")) {
  keepCurrent();
}
start().catch((error) => {
  const textContent = error instanceof Refusal ? explain(error) : `Keys cannot be used here: ${explain(error)}`;
  find(document, "main").prepend(Object.assign(document.createElement("p"), { className: "problem sentence", role: "alert", textContent }));
});
