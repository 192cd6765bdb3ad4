// Captures audio or video, and emits a piece of it every few seconds.

import { recordingType } from "./formats.js";

/** @typedef {(piece: Blob) => void} OnPiece */

/** Media should reach the server within five seconds. This leaves three for the upload. */
const PIECE_MS = 2000;
/** Smaller pieces are merged into the next: a browser may emit a header's first byte alone. */
const MIN_PIECE_BYTES = 64;

/** @type {Record<string, string>} */
const ERROR_MESSAGES = {
  NotAllowedError: "the microphone is blocked for this site; allow it in the browser’s settings",
  NotFoundError: "this device has no microphone",
  NotReadableError: "another app is using the microphone",
};

/**
 * Opens the microphone, and the camera if requested. Falls back to audio if the camera fails.
 * @param {boolean} wantsVideo
 * @returns {Promise<MediaStream>}
 */
export async function openMediaStream(wantsVideo) {
  // Turn off the voice-call filters, which would remove the background voices that matter here.
  const audio = { echoCancellation: false, noiseSuppression: false };
  const video = { facingMode: "environment", width: { ideal: 640 }, frameRate: { ideal: 15 } };
  const withVideo = wantsVideo && (await navigator.mediaDevices.getUserMedia({ audio, video }).catch(() => undefined));
  return withVideo || navigator.mediaDevices.getUserMedia({ audio }).catch(({ name, message }) => Promise.reject(new Error(ERROR_MESSAGES[name] ?? message)));
}

/**
 * @param {MediaStream} mediaStream
 * @returns {"audio" | "video"}
 */
export function mediaTypeOf(mediaStream) {
  return mediaStream.getVideoTracks().length ? "video" : "audio";
}

/**
 * @param {MediaStream} mediaStream
 * @param {OnPiece} onPiece
 * @param {AbortSignal} stop
 * @returns {Promise<void>} Resolves after the last piece, whether the user or the browser stopped
 *   the recording.
 */
export function captureMedia(mediaStream, onPiece, stop) {
  const options = {
    mimeType: recordingType(mediaTypeOf(mediaStream)),
    // Low enough to upload in real time over a poor mobile network.
    videoBitsPerSecond: 600_000,
    audioBitsPerSecond: 48_000,
    // Frequent key frames let playback resume soon after a gap or a seek.
    videoKeyFrameIntervalDuration: PIECE_MS,
  };
  const recorder = new MediaRecorder(mediaStream, options);
  let pending = new Blob();
  const flush = (/** @type {number} */ minBytes) => {
    if (pending.size >= minBytes) {
      onPiece(pending);
      pending = new Blob();
    }
  };
  recorder.addEventListener("dataavailable", ({ data }) => {
    pending = new Blob([pending, data]);
    flush(MIN_PIECE_BYTES);
  });
  recorder.start(PIECE_MS);
  stop.addEventListener("abort", () => recorder.stop());
  return new Promise((resolve) => recorder.addEventListener("stop", () => resolve(flush(1))));
}
