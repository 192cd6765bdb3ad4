// Keeps the viewer's page current. The server writes every word; this only fetches the page again
// and swaps in the parts that changed. Without it, the page reloads itself.

const REFRESH_MS = 5000;
const PATIENCE_MS = 15000;

const localTime = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {Document} page */
function showLocalTimes(page) {
  for (const time of page.querySelectorAll("time")) {
    time.textContent = localTime.format(new Date(time.dateTime));
  }
}

/**
 * Leaves alone what has not changed, so that a selection or a screen reader keeps its place.
 * @param {Document} fresh
 */
function swapIn(fresh) {
  const focused = document.activeElement?.id;
  for (const part of fresh.querySelectorAll("main > [id]")) {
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
  showLocalTimes(fresh);
  swapIn(fresh);
}

/** @returns {Promise<void>} */
async function keepCurrent() {
  try {
    await refresh();
  } catch {
    document.getElementById("offline")?.removeAttribute("hidden");
  }
  setTimeout(keepCurrent, REFRESH_MS);
}

showLocalTimes(document);
setTimeout(keepCurrent, REFRESH_MS);
