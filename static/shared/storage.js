// IndexedDB storage. It never contains an unwrapped media key or unencrypted recorded data.

/** The object stores and their key paths. */
const STORES = {
  keys: ["account", "publicKey"],
  pins: ["account", "contactAccount"],
  device: ["slot"],
  recordings: ["id"],
  timers: ["id"],
  chunks: ["incidentId", "sequence"],
};

/** @typedef {keyof typeof STORES} Store */

/** @type {Promise<IDBDatabase> | undefined} */
let connection;

/** @returns {Promise<IDBDatabase>} */
function connect() {
  return new Promise((resolve, reject) => {
    const request = indexedDB.open("purser", 1);
    request.onupgradeneeded = () => Object.entries(STORES).forEach(([name, keyPath]) => request.result.createObjectStore(name, { keyPath }));
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

/**
 * @param {Store} store
 * @param {IDBTransactionMode} mode
 * @param {(store: IDBObjectStore) => IDBRequest} makeRequest
 * @returns {Promise<any>} Resolves once the transaction is committed to disk.
 */
async function transact(store, mode, makeRequest) {
  try {
    const transaction = (await (connection ??= connect())).transaction(store, mode, { durability: "strict" });
    const request = makeRequest(transaction.objectStore(store));
    return await new Promise((resolve, reject) => {
      transaction.oncomplete = () => resolve(request.result);
      transaction.onabort = () => reject(transaction.error);
    });
  } catch (error) {
    // Reconnect next time: a phone may close the connection while the page is suspended.
    connection = undefined;
    throw error;
  }
}

/**
 * @param {string | undefined} first
 * @returns {IDBKeyRange | undefined}
 */
function startingWith(first) {
  return first === undefined ? undefined : IDBKeyRange.bound([first], [first, []]);
}

/** @type {(store: Store, record: object) => Promise<unknown>} */
export const put = (store, record) => transact(store, "readwrite", (it) => it.put(record));

/** @type {(store: Store, ...key: IDBValidKey[]) => Promise<any>} */
export const get = (store, ...key) => transact(store, "readonly", (it) => it.get(key));

/** @type {(store: Store, ...key: IDBValidKey[]) => Promise<void>} */
export const remove = (store, ...key) => transact(store, "readwrite", (it) => it.delete(key));

/** @type {(store: Store, first?: string) => Promise<any[]>} */
export const all = (store, first) => transact(store, "readonly", (it) => it.getAll(startingWith(first)));

/** @type {(store: Store, first: string) => Promise<any[][]>} */
export const allKeys = (store, first) => transact(store, "readonly", (it) => it.getAllKeys(startingWith(first)));

/** @type {(store: Store, first: string) => Promise<void>} */
export const removeAll = (store, first) => transact(store, "readwrite", (it) => it.delete(/** @type {IDBKeyRange} */ (startingWith(first))));

/**
 * Asks the browser not to evict this site's storage when space is low. The browser may decline.
 * @returns {void}
 */
export function requestPersistence() {
  navigator.storage?.persist?.().catch(() => {});
}
