// All that goes on while the button is down: capturing, uploading, checking in, and keeping the screen on.

import { Api } from "../shared/api.js";
import { pause } from "../shared/dom.js";
import { captureMedia, capturePosition, mediaTypeOf } from "./capture.js";
import { Recording } from "./recording.js";
import { Uploader } from "./uploader.js";

/** @import { Device } from "../keys/device.js" */

const CHECKIN_MS = 30_000;

export class Session {
  #recording;
  #devices;
  #choices;
  #api;
  #stopping = new AbortController();
  /** @type {Set<string>} */
  #warnings = new Set();
  /** @type {object | undefined} Only if the server may read it. */
  #position;
  /** @type {number | undefined} */
  #endedAt;
  /** How far into the recording the server has everything. */
  savedMs = 0;

  /**
   * @param {Recording} recording
   * @param {MediaStream} devices
   * @param {Record<string, string>} choices
   * @param {Api} api
   */
  constructor(recording, devices, choices, api) {
    this.#recording = recording;
    this.#devices = devices;
    this.#choices = choices;
    this.#api = api;
    this.uploader = new Uploader(recording.queue, api);
    this.uploader.onSaved = ({ media_type, ended_at }) => {
      this.savedMs = media_type === "location" ? this.savedMs : Date.parse(ended_at) - recording.startedAt;
    };
  }

  /**
   * @param {Device} device
   * @param {MediaStream} devices
   * @param {Record<string, string>} choices The form's.
   * @returns {Promise<Session>}
   */
  static async begin(device, devices, choices) {
    const recording = await Recording.begin(device, choices.mode, [mediaTypeOf(devices), "location"]);
    return new Session(recording, devices, choices, Api.ofDevice(device.token));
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

  /** @returns {Promise<void>} Once everything is in the queue. */
  async run() {
    const [{ signal }, mediaType] = [this.#stopping, mediaTypeOf(this.#devices)];
    let isOnPurpose = false;
    try {
      const captured = captureMedia(this.#devices, (piece) => this.#add(mediaType, piece), signal);
      this.uploader.keepSending();
      this.#accompany(signal);
      await captured;
      isOnPurpose = signal.aborted;
    } finally {
      this.stop();
      this.#endedAt = Date.now();
      if (!isOnPurpose) {
        this.#warnings.add("The browser ended the recording. Press Record to start another.");
      }
      await this.#recording.end(isOnPurpose);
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
  #accompany(signal) {
    const { media, location } = this.#choices;
    if (media !== mediaTypeOf(this.#devices)) {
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
        this.#warnings.add("This page was out of sight for a while, and may have recorded nothing then.");
      } else {
        this.#stayAwake(signal);
      }
    };
    document.addEventListener("visibilitychange", onVisibility, { signal });
    this.#stayAwake(signal);
    this.#checkIn(signal);
  }

  /**
   * A browser lets go of this whenever the page is hidden.
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #stayAwake(signal) {
    try {
      const lock = await navigator.wakeLock.request("screen");
      await (signal.aborted || new Promise((resolve) => signal.addEventListener("abort", resolve)));
      await lock.release();
    } catch {
      this.#warnings.add("This browser cannot keep the screen on. Touch it now and then.");
    }
  }

  /**
   * These say that the device is alive, and never that its owner is safe. An old one is of no use, so none is queued.
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async #checkIn(signal) {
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
      await pause(1000);
    }
  }
}
