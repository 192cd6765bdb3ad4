// Keeps a page current. The server writes every word; this only fetches the page again and swaps in
// the parts marked `data-refresh` that changed.

const REFRESH_MS = 5000;
const PATIENCE_MS = 15000;

/**
 * Leaves alone what has not changed, so that a selection or a screen reader keeps its place.
 * @param {Document} fresh
 */
function swapIn(fresh) {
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

/**
 * @param {(page: Document) => void} prepare
 * @returns {Promise<void>}
 */
async function refresh(prepare) {
  const response = await fetch(location.pathname, {
    headers: { accept: "text/html" },
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  // A proxy's own 404 is an outage, and must not take the last known location off the screen.
  if (response.status === 404 && response.headers.has("x-request-id")) {
    location.reload();
    return;
  }
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok || !fresh.getElementById("status")) {
    throw new Error(`the server answered ${response.status}`);
  }
  prepare(fresh);
  swapIn(fresh);
}

/**
 * @param {(page: Document) => void} prepare Gets each fresh copy first.
 * @returns {void}
 */
export function keepCurrent(prepare = () => {}) {
  setTimeout(async () => {
    await refresh(prepare).catch(() => document.getElementById("offline")?.removeAttribute("hidden"));
    keepCurrent(prepare);
  }, REFRESH_MS);
}
