// The timers that this device's recordings have started. They outlast the recording and the page, and
// one that is forgotten ends in a false alarm.

import { isPassing } from "../shared/api.js";
import * as storage from "../shared/storage.js";

/** @import { Api } from "../shared/api.js" */
/** @typedef {{id: string, dueAt?: string}} Timer */

/**
 * @param {string} id The incident's.
 * @returns {void}
 */
export function watchTimer(id) {
  storage.put("timers", { id }).catch(() => {});
}

/**
 * @param {Api} api
 * @returns {Promise<Date | undefined>} When the next check-in is due, or was last known to be.
 */
export async function nextCheckIn(api) {
  const times = [];
  for (const { id, dueAt: known } of /** @type {Timer[]} */ (await storage.all("timers"))) {
    const dueAt = await api.json(`/v1/incidents/${id}/escalation`).then(
      ({ escalation }) => escalation.due_at,
      (error) => (isPassing(error) ? known : null),
    );
    if (dueAt !== known) {
      await (dueAt ? storage.put("timers", { id, dueAt }) : storage.remove("timers", id));
    }
    times.push(...(dueAt ? [Date.parse(dueAt)] : []));
  }
  return times.length ? new Date(Math.min(...times)) : undefined;
}
