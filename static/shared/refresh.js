// Auto-refresh: periodically fetches the server-rendered page again, and replaces the
// `data-refresh` elements that have changed. The document then fires `refreshed`.

import { showLocalTimes } from "./local_time.js";

const REFRESH_MS = 5000;
const REQUEST_TIMEOUT_MS = 15000;

/**
 * Replaces only changed elements, to preserve text selection and a screen reader's position.
 * @param {Document} fresh
 */
function replaceChanged(fresh) {
  const focused = document.activeElement?.id;
  for (const part of fresh.querySelectorAll("[data-refresh]")) {
    const shown = document.getElementById(part.id);
    if (shown && !shown.isEqualNode(part)) {
      shown.replaceWith(part);
    }
  }
  if (focused) {
    document.getElementById(focused)?.focus({ preventScroll: true });
  }
}

/** @returns {Promise<void>} */
async function refresh() {
  const response = await fetch(location.pathname, {
    headers: { accept: "text/html" },
    signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
  });
  // Reload only on Purser's own 404, which has a request ID. A proxy's 404 means an outage, and
  // must not remove the last known location from the screen.
  if (response.status === 404 && response.headers.has("x-request-id")) {
    location.reload();
    return;
  }
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok || !fresh.getElementById("status")) {
    throw new Error(`the server responded with ${response.status}`);
  }
  showLocalTimes(fresh);
  replaceChanged(fresh);
  document.dispatchEvent(new Event("refreshed"));
}

/** @returns {void} */
export function startAutoRefresh() {
  setTimeout(async () => {
    await refresh().catch(() => document.getElementById("offline")?.removeAttribute("hidden"));
    startAutoRefresh();
  }, REFRESH_MS);
}
