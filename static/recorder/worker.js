// A service worker that caches the recorder's page and scripts, so that it opens instantly and
// works offline. The server appends a call to `keep` with the paths to cache.
//
// A page fails to start if its scripts come from two versions, and a new worker can take over while
// the previous version's page is still loading. So each version has its own cache, the oldest cache
// answers, and older caches are deleted only when this worker opens a page.

/* exported keep */

const CACHE_PREFIX = "recorder";

/**
 * @param {string} version
 * @param {string[]} paths
 * @returns {void}
 */
function keep(version, paths) {
  /** @type {any} TypeScript cannot load service worker types together with DOM types. */
  const worker = self;
  const cacheName = `${CACHE_PREFIX}-${version}`;
  worker.addEventListener("install", (/** @type {any} */ event) => {
    // `addAll` is atomic, so an interrupted download leaves the cache empty.
    event.waitUntil(caches.open(cacheName).then((cache) => cache.addAll(paths)).then(() => worker.skipWaiting()));
  });
  worker.addEventListener("fetch", (/** @type {any} */ event) => {
    const { pathname } = new URL(event.request.url);
    // The previous version's page can need a script that this version no longer has.
    if (event.request.method === "GET" && (paths.includes(pathname) || pathname.startsWith("/static/"))) {
      event.respondWith(respond(event.request, cacheName));
    }
  });
}

/**
 * @param {Request} request
 * @param {string} cacheName
 * @returns {Promise<Response>}
 */
async function respond(request, cacheName) {
  if (request.mode === "navigate") await deleteCachesOlderThan(cacheName);
  // `caches.match` searches the caches in the order of their creation.
  return (await caches.match(new URL(request.url).pathname)) ?? fetch(request);
}

/**
 * Keeps newer caches, because the next version may be filling one.
 * @param {string} cacheName
 * @returns {Promise<void>}
 */
async function deleteCachesOlderThan(cacheName) {
  const names = (await caches.keys()).filter((name) => name.startsWith(CACHE_PREFIX));
  const position = names.indexOf(cacheName);
  await Promise.all(names.filter((_, index) => index < position).map((name) => caches.delete(name)));
}
