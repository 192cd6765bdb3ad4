// Keeps an invitation link while its holder signs in or creates their account, in this tab only.

/** @typedef {{token: string, secret: string}} Link */

const STORAGE_KEY = "contact-invitation";

/**
 * Ignores trailing punctuation, which a messaging app may have included in the link.
 * @param {string} fragment
 * @returns {Link | undefined}
 */
function parse(fragment) {
  const fields = new URLSearchParams(fragment.slice(1));
  const [secret, token] = [fields.get("secret")?.match(/^[\w-]{22}$/)?.[0], fields.get("token")?.match(/^[\w-]+/)?.[0]];
  return secret && token ? { secret, token } : undefined;
}

/** @returns {Link | undefined} The link in the address bar, or else the one that this tab opened. */
export function receivedLink() {
  if (location.hash) {
    sessionStorage.setItem(STORAGE_KEY, location.hash);
  }
  return parse(sessionStorage.getItem(STORAGE_KEY) ?? "");
}

/** @returns {void} */
export function forgetLink() {
  sessionStorage.removeItem(STORAGE_KEY);
}
