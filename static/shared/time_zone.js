// Tells the server this browser's time zone, which it uses for the times in emails.

/** @import { Api } from "./api.js" */

/**
 * Reports the zone once, and again whenever it changes. A failure is retried on the next page.
 * @param {Api} api
 * @param {string} account
 * @returns {Promise<void>}
 */
export async function reportTimeZone(api, account) {
  const [storageKey, zone] = [`time-zone:${account}`, Intl.DateTimeFormat().resolvedOptions().timeZone];
  if (localStorage.getItem(storageKey) !== zone) {
    await api.post("/v1/account", { time_zone: zone }, "PATCH").then(() => localStorage.setItem(storageKey, zone), () => {});
  }
}
