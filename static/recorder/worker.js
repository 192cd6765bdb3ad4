// Keeps the recorder's page and scripts, so that it opens at once, and with no network. The server
// ends this file with a call to `keep`.

/* exported keep */

const CACHE = "recorder";

/**
 * @param {string[]} paths
 * @returns {void}
 */
function keep(paths) {
  /** @type {any} A service worker's own types cannot be mixed with those of a page. */
  const worker = self;
  worker.addEventListener("install", (/** @type {any} */ event) => {
    // All or none, so that scripts of two versions never meet.
    event.waitUntil(caches.open(CACHE).then((cache) => cache.addAll(paths)).then(() => worker.skipWaiting()));
  });
  worker.addEventListener("fetch", (/** @type {any} */ event) => {
    const { pathname } = new URL(event.request.url);
    if (event.request.method === "GET" && paths.includes(pathname)) {
      event.respondWith(caches.match(pathname, { cacheName: CACHE }).then((kept) => kept ?? fetch(event.request)));
    }
  });
}
