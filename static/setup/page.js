// Entry point for the guided set-up.

import { Keyring } from "../keys/keyring.js";
import { UnlockCard } from "../keys/unlock.js";
import { find, findAll, showPageError } from "../shared/dom.js";
import { reportTimeZone } from "../shared/time_zone.js";
import { setUpContact } from "./contact.js";
import { setUpOwner } from "./owner.js";

/** @returns {Promise<void>} */
async function start() {
  const keyring = await Keyring.ofPage();
  await reportTimeZone(keyring.api, keyring.account);
  const setUp = find(document, "#setup").dataset.for === "contact" ? setUpContact : setUpOwner;
  await setUp(keyring, new UnlockCard(find(document, "#unlock"), keyring));
}

start().catch((error) => {
  findAll(document, "[data-step]").forEach((step) => (step.hidden = true));
  showPageError(error);
  find(document, "#retry").hidden = false;
});
