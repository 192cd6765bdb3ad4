// Tracks the escalation timers that this device's recordings started. A timer keeps running after
// the recording ends and the page closes, and a forgotten timer raises a false alarm.

import { isTransient } from "../shared/api.js";
import * as storage from "../shared/storage.js";

/** @import { Api } from "../shared/api.js" */
/** @typedef {{id: string, dueAt?: string}} Timer */

/**
 * @param {string} id The incident's ID.
 * @returns {void}
 */
export function watchTimer(id) {
  storage.put("timers", { id }).catch(() => {});
}

/**
 * @param {Api} api
 * @returns {Promise<Date | undefined>} When the next check-in is due. If the server is unreachable,
 *   the last known time is used.
 */
export async function nextCheckIn(api) {
  const times = [];
  for (const { id, dueAt: known } of /** @type {Timer[]} */ (await storage.all("timers"))) {
    const dueAt = await api.json(`/v1/incidents/${id}/escalation`).then(
      ({ escalation }) => escalation.due_at,
      (error) => (isTransient(error) ? known : null),
    );
    if (dueAt !== known) {
      await (dueAt ? storage.put("timers", { id, dueAt }) : storage.remove("timers", id));
    }
    times.push(...(dueAt ? [Date.parse(dueAt)] : []));
  }
  return times.length ? new Date(Math.min(...times)) : undefined;
}
