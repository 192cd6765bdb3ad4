// What this browser keeps. None of it is a media key, or anything that was recorded in the clear.

/** Each store, and the fields that identify its records. */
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
 * @param {(store: IDBObjectStore) => IDBRequest} ask
 * @returns {Promise<any>} Once it is on the disk.
 */
async function run(store, mode, ask) {
  try {
    const transaction = (await (connection ??= connect())).transaction(store, mode, { durability: "strict" });
    const request = ask(transaction.objectStore(store));
    return await new Promise((resolve, reject) => {
      transaction.oncomplete = () => resolve(request.result);
      transaction.onabort = () => reject(transaction.error);
    });
  } catch (error) {
    // A phone may close the connection while the page sleeps.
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
export const put = (store, record) => run(store, "readwrite", (it) => it.put(record));

/** @type {(store: Store, ...key: IDBValidKey[]) => Promise<any>} */
export const get = (store, ...key) => run(store, "readonly", (it) => it.get(key));

/** @type {(store: Store, ...key: IDBValidKey[]) => Promise<void>} */
export const remove = (store, ...key) => run(store, "readwrite", (it) => it.delete(key));

/** @type {(store: Store, first?: string) => Promise<any[]>} */
export const all = (store, first) => run(store, "readonly", (it) => it.getAll(startingWith(first)));

/** @type {(store: Store, first: string) => Promise<any[][]>} */
export const allKeys = (store, first) => run(store, "readonly", (it) => it.getAllKeys(startingWith(first)));

/** @type {(store: Store, first: string) => Promise<void>} */
export const removeAll = (store, first) => run(store, "readwrite", (it) => it.delete(/** @type {IDBKeyRange} */ (startingWith(first))));

/**
 * Asks the browser not to clear it to make room. It may still say no.
 * @returns {void}
 */
export function askToPersist() {
  navigator.storage?.persist?.().catch(() => {});
}
