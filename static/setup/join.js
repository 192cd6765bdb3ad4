// Entry point for the page that an invitation link opens. It says whose link this is.

import { Api, isTransient } from "../shared/api.js";
import { errorMessage, find, findAll, setText, showState } from "../shared/dom.js";
import { forgetLink, receivedLink } from "./received_link.js";

/** @returns {Promise<void>} */
async function start() {
  const link = receivedLink();
  if (!link) {
    throw new Error("this link is incomplete. Open the whole link, or ask for a new one");
  }
  if (!crypto.subtle) {
    throw new Error("the browser requires HTTPS for encryption");
  }
  const { owner_name } = await new Api().post("/v1/contact-invitations/preview", { token: link.token });
  setText(find(document, "[data-owner]"), owner_name);
  findAll(document, "[name=token]").forEach((input) => input.setAttribute("value", link.token));
  showState(document, "valid");
}

addEventListener("hashchange", () => location.reload());
start().catch((error) => {
  if (!isTransient(error)) {
    forgetLink();
  }
  setText(find(document, "#reason"), errorMessage(error));
  showState(document, "broken");
});
