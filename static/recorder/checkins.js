// Sends device check-ins, which show that the device is online but never that its owner is safe.
// Only the newest position is kept, and only in memory, because the server can read it.

import { isTransient } from "../shared/api.js";
import { sleep } from "../shared/dom.js";

/** @import { Api } from "../shared/api.js" */
/** @import { Fix } from "./position.js" */
/** @import { Uploader } from "./uploader.js" */

const INTERVAL_MS = 30_000;
const RETRY_MS = 1000;

/** @returns {Promise<object>} The readings that this browser offers. */
async function deviceReadings() {
  const { getBattery, connection } = /** @type {any} */ (navigator);
  const battery = await getBattery?.call(navigator).catch(() => undefined);
  return { device_battery_percent: battery && battery.level * 100, device_network: connection?.type };
}

export class CheckIns extends EventTarget {
  #api;
  #path;
  /** @type {Fix | undefined} */
  #unsent;
  #sentAt = -Infinity;

  /**
   * @param {Api} api
   * @param {string} incidentId
   */
  constructor(api, incidentId) {
    super();
    this.#api = api;
    this.#path = `/v1/incidents/${incidentId}/checkins`;
  }

  /**
   * @param {Fix} fix
   * @returns {void}
   */
  report(fix) {
    this.#unsent = fix;
    this.dispatchEvent(new Event("fix"));
  }

  /**
   * Runs beside the upload, so that a position never waits behind queued chunks.
   * @param {Uploader} uploader
   * @param {AbortSignal} stop
   * @returns {Promise<void>} Resolves after `stop`, once the last position is sent or refused.
   */
  async run(uploader, stop) {
    while (!uploader.isDone && (!stop.aborted || this.#unsent)) {
      if (uploader.hasReachedServer && (this.#unsent || performance.now() - this.#sentAt >= INTERVAL_MS)) {
        await this.#send().catch(() => sleep(RETRY_MS, window, "online"));
      } else {
        await sleep(RETRY_MS, this, "fix");
      }
    }
  }

  /** @returns {Promise<void>} Rejects only if a retry may succeed. */
  async #send() {
    const fix = this.#unsent;
    const { at, ...position } = fix ?? {};
    await this.#api.post(this.#path, { ...(await deviceReadings()), ...position, observed_at: at }).catch((error) => isTransient(error) && Promise.reject(error));
    this.#sentAt = performance.now();
    this.#unsent = this.#unsent === fix ? undefined : this.#unsent;
  }
}
