// Runs a recording from Record to Stop: capture, upload, device check-ins and the screen wake lock.

import { Api } from "../shared/api.js";
import { sleep } from "../shared/dom.js";
import { captureMedia, capturePosition, mediaTypeOf } from "./capture.js";
import { Recording } from "./recording.js";
import { Uploader } from "./uploader.js";

/** @import { Device } from "../keys/device.js" */

const CHECKIN_MS = 30_000;

export class Session {
  #recording;
  #mediaStream;
  #choices;
  #api;
  #stopping = new AbortController();
  /** @type {Set<string>} */
  #warnings = new Set();
  /**
   * @type {object | undefined} The latest position, set only if the user lets the server read it.
   */
  #position;
  /** @type {number | undefined} */
  #endedAt;
  /** How much of the recording the server has confirmed, in milliseconds. */
  savedMs = 0;

  /**
   * @param {Recording} recording
   * @param {MediaStream} mediaStream
   * @param {Record<string, string>} choices
   * @param {Api} api
   */
  constructor(recording, mediaStream, choices, api) {
    this.#recording = recording;
    this.#mediaStream = mediaStream;
    this.#choices = choices;
    this.#api = api;
    this.uploader = new Uploader(recording.queue, api);
    this.uploader.onSaved = ({ media_type, ended_at }) => {
      this.savedMs = media_type === "location" ? this.savedMs : Date.parse(ended_at) - recording.startedAt;
    };
  }

  /**
   * @param {Device} device
   * @param {MediaStream} mediaStream
   * @param {Record<string, string>} choices The values of the recorder form.
   * @returns {Promise<Session>}
   */
  static async begin(device, mediaStream, choices) {
    const recording = await Recording.begin(device, choices.mode, [mediaTypeOf(mediaStream), "location"]);
    return new Session(recording, mediaStream, choices, Api.forDevice(device.token));
  }

  /** @returns {number} */
  get elapsedMs() {
    return (this.#endedAt ?? Date.now()) - this.#recording.startedAt;
  }

  /** @returns {string[]} */
  warnings() {
    return [...this.#warnings];
  }

  /** @returns {void} */
  stop() {
    this.#stopping.abort();
  }

  /** @returns {Promise<void>} Resolves once the recording has ended and every chunk is queued. */
  async run() {
    const [{ signal }, mediaType] = [this.#stopping, mediaTypeOf(this.#mediaStream)];
    let stoppedByUser = false;
    try {
      const captured = captureMedia(this.#mediaStream, (piece) => this.#add(mediaType, piece), signal);
      this.uploader.sendWithRetries();
      this.#startBackgroundTasks(signal);
      await captured;
      stoppedByUser = signal.aborted;
    } finally {
      this.stop();
      this.#endedAt = Date.now();
      if (!stoppedByUser) {
        this.#warnings.add("The browser ended the recording. Press Record to start another.");
      }
      await this.#recording.end(stoppedByUser);
    }
  }

  /**
   * @param {string} mediaType
   * @param {Blob} piece
   * @returns {void}
   */
  #add(mediaType, piece) {
    this.#recording.add(mediaType, piece).catch(() => this.#warnings.add("A part could not be encrypted, so the recording has a gap."));
  }

  /**
   * @param {AbortSignal} signal
   * @returns {void}
   */
  #startBackgroundTasks(signal) {
    const { media, location } = this.#choices;
    if (media !== mediaTypeOf(this.#mediaStream)) {
      this.#warnings.add("The camera could not be used, so this is sound only.");
    }
    if (location !== "off") {
      const onPiece = (/** @type {Blob} */ piece, /** @type {object} */ position) => {
        this.#add("location", piece);
        this.#position = location === "readable" ? position : undefined;
      };
      capturePosition(onPiece, () => this.#warnings.add("Location is blocked for this site, so none is recorded."), signal);
    }
    const onVisibility = () => {
      if (document.hidden) {
        this.#warnings.add("This page was in the background for a while, and may not have recorded during that time.");
      } else {
        this.#holdWakeLock(signal);
      }
    };
    document.addEventListener("visibilitychange", onVisibility, { signal });
    this.#holdWakeLock(signal);
    this.#sendCheckIns(signal);
  }

  /**
   * Holds a screen wake lock. Browsers release the lock whenever the page is hidden.
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #holdWakeLock(signal) {
    try {
      const lock = await navigator.wakeLock.request("screen");
      await (signal.aborted || new Promise((resolve) => signal.addEventListener("abort", resolve)));
      await lock.release();
    } catch {
      this.#warnings.add("This browser cannot keep the screen on. Touch it now and then.");
    }
  }

  /**
   * Sends device check-ins, which show that the device is online but never that its owner is safe.
   * A failed check-in is not queued, because a stale one is useless.
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #sendCheckIns(signal) {
    const { getBattery, connection } = /** @type {any} */ (navigator);
    const battery = await getBattery?.call(navigator).catch(() => undefined);
    let [sentAt, hadPosition] = [-Infinity, false];
    while (!signal.aborted) {
      const hasPosition = !!this.#position;
      if (this.uploader.isOpen && (performance.now() - sentAt >= CHECKIN_MS || hasPosition !== hadPosition)) {
        const checkin = { device_battery_percent: battery && battery.level * 100, device_network: connection?.type, ...this.#position };
        [sentAt, hadPosition] = [performance.now(), hasPosition];
        await this.#api.post(`/v1/incidents/${this.#recording.queue.plan.id}/checkins`, checkin).catch(() => {});
      }
      await sleep(1000);
    }
  }
}
