// A service worker that caches the recorder's page and scripts, so that it opens instantly and
// works offline. The server appends a call to `keep` with the paths to cache.

/* exported keep */

const CACHE = "recorder";

/**
 * @param {string[]} paths
 * @returns {void}
 */
function keep(paths) {
  /** @type {any} TypeScript cannot load service worker types together with DOM types. */
  const worker = self;
  worker.addEventListener("install", (/** @type {any} */ event) => {
    // `addAll` is atomic, so the cache never mixes scripts from two versions.
    event.waitUntil(caches.open(CACHE).then((cache) => cache.addAll(paths)).then(() => worker.skipWaiting()));
  });
  worker.addEventListener("fetch", (/** @type {any} */ event) => {
    const { pathname } = new URL(event.request.url);
    if (event.request.method === "GET" && paths.includes(pathname)) {
      event.respondWith(caches.match(pathname, { cacheName: CACHE }).then((cached) => cached ?? fetch(event.request)));
    }
  });
}
