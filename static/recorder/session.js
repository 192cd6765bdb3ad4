// Runs a recording from Record to Stop: capture, upload, device check-ins and the monitors.

import { Api } from "../shared/api.js";
import { captureMedia, mediaTypeOf } from "./capture.js";
import { CheckIns } from "./checkins.js";
import { keepScreenOn, monitorMicrophone, monitorVisibility } from "./monitors.js";
import { followPosition } from "./position.js";
import { syncOnDevice } from "./readiness.js";
import { Recording } from "./recording.js";
import { Uploader } from "./uploader.js";

/** @import { Device } from "../keys/device.js" */
/** @import { Choices } from "./choices.js" */
/** @import { Warn } from "./monitors.js" */
/** @import { Fix } from "./position.js" */

export class Session {
  #recording;
  #mediaStream;
  #checkIns;
  #stopping = new AbortController();
  /** @type {Map<string, string>} The current warning on each subject. */
  #warnings = new Map();
  /** @type {number | undefined} */
  #endedAt;
  /** How much of the recording the server has confirmed, in milliseconds. */
  savedMs = 0;

  /**
   * @param {Recording} recording
   * @param {MediaStream} mediaStream
   * @param {Choices} choices
   * @param {Device} device
   */
  constructor(recording, mediaStream, choices, device) {
    const api = Api.forDevice(device.token);
    this.#recording = recording;
    this.#mediaStream = mediaStream;
    this.#checkIns = new CheckIns(api, recording.queue.plan.id);
    this.choices = choices;
    this.uploader = new Uploader(recording.queue, api);
    this.uploader.onSaved = ({ media_type, ended_at }) => {
      this.savedMs = media_type === "location" ? this.savedMs : Date.parse(ended_at) - recording.startedAt;
    };
    this.uploader.onUnknownContact = () => syncOnDevice(device).then(() => recording.wrapForNewContacts());
  }

  /**
   * Takes over `mediaStream`, and closes it when the recording ends or cannot begin.
   * @param {Device} device
   * @param {MediaStream} mediaStream
   * @param {Choices} choices
   * @returns {Promise<Session>}
   */
  static async begin(device, mediaStream, choices) {
    try {
      const incident = { incident_mode: choices.mode, practice: choices.isPractice };
      return new Session(await Recording.begin(device, incident, [mediaTypeOf(mediaStream), "location"]), mediaStream, choices, device);
    } catch (error) {
      mediaStream.getTracks().forEach((track) => track.stop());
      throw error;
    }
  }

  /** @returns {number} */
  get elapsedMs() {
    return (this.#endedAt ?? Date.now()) - this.#recording.startedAt;
  }

  /** @returns {string[]} */
  warnings() {
    return [...this.#warnings.values()].filter(Boolean);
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
      this.#mediaStream.getTracks().forEach((track) => track.stop());
      this.#endedAt = Date.now();
      if (!stoppedByUser) {
        this.#warnAbout("end")("The browser ended the recording. Press Record to start another.");
      }
      await this.#recording.end(stoppedByUser);
    }
  }

  /**
   * @param {string} subject
   * @returns {Warn}
   */
  #warnAbout(subject) {
    return (warning) => void this.#warnings.set(subject, warning);
  }

  /**
   * @param {string} mediaType
   * @param {Blob} piece
   * @returns {void}
   */
  #add(mediaType, piece) {
    this.#recording.add(mediaType, piece).catch(() => this.#warnAbout("encryption")("A part could not be encrypted, so the recording has a gap."));
  }

  /**
   * @param {Fix} fix
   * @returns {void}
   */
  #addFix(fix) {
    this.#add("location", new Blob([`${JSON.stringify(fix)}\n`]));
    if (this.choices.location === "readable") {
      this.#checkIns.report(fix);
    }
  }

  /**
   * @param {AbortSignal} signal
   * @returns {void}
   */
  #startBackgroundTasks(signal) {
    if (this.choices.media !== mediaTypeOf(this.#mediaStream)) {
      this.#warnAbout("camera")("The camera could not be used, so this is sound only.");
    }
    if (this.choices.location !== "off") {
      followPosition((fix) => this.#addFix(fix), this.#warnAbout("position"), signal);
    }
    monitorMicrophone(this.#mediaStream, this.#warnAbout("microphone"), signal);
    monitorVisibility(this.#warnAbout("visibility"), signal);
    keepScreenOn(this.#warnAbout("screen"), signal);
    this.uploader.beforeClose = this.#checkIns.run(this.uploader, signal);
  }
}
