// The camera, the microphone and the position, each as pieces every few seconds.

/** @typedef {(piece: Blob) => void} OnPiece */

/** Which leaves three of the five seconds for the upload. */
const PIECE_MS = 2000;
/** A browser may hand over the first byte of a file's header on its own. */
const SMALLEST_PIECE = 64;
const POSITION_MS = 10_000;

const FORMATS = {
  audio: ["audio/webm;codecs=opus", "audio/mp4"],
  video: ["video/webm;codecs=vp8,opus", "video/mp4"],
};

/** @type {Record<string, string>} */
const EXPLANATIONS = {
  NotAllowedError: "the microphone is blocked for this site; allow it in the browser’s settings",
  NotFoundError: "this device has no microphone",
  NotReadableError: "another app is using the microphone",
};

/**
 * If the camera cannot be had, sound alone is better than nothing.
 * @param {boolean} wantsVideo
 * @returns {Promise<MediaStream>}
 */
export async function openDevices(wantsVideo) {
  // The filters that make a call clear would take out the voices that matter here.
  const audio = { echoCancellation: false, noiseSuppression: false };
  const video = { facingMode: "environment", width: { ideal: 640 }, frameRate: { ideal: 15 } };
  const withVideo = wantsVideo && (await navigator.mediaDevices.getUserMedia({ audio, video }).catch(() => undefined));
  return withVideo || navigator.mediaDevices.getUserMedia({ audio }).catch(({ name, message }) => Promise.reject(new Error(EXPLANATIONS[name] ?? message)));
}

/**
 * @param {MediaStream} devices
 * @returns {"audio" | "video"}
 */
export function mediaTypeOf(devices) {
  return devices.getVideoTracks().length ? "video" : "audio";
}

/**
 * @param {MediaStream} devices
 * @param {OnPiece} onPiece
 * @param {AbortSignal} stop
 * @returns {Promise<void>} After the last piece, also if it was the browser that stopped.
 */
export function captureMedia(devices, onPiece, stop) {
  const options = {
    mimeType: FORMATS[mediaTypeOf(devices)].find((type) => MediaRecorder.isTypeSupported(type)),
    // Little enough for a poor mobile network to keep up with.
    videoBitsPerSecond: 600_000,
    audioBitsPerSecond: 48_000,
    // So that playing can start again soon after a gap or a jump.
    videoKeyFrameIntervalDuration: PIECE_MS,
  };
  const recorder = new MediaRecorder(devices, options);
  let pending = new Blob();
  const handOver = (/** @type {number} */ least) => {
    if (pending.size >= least) {
      onPiece(pending);
      pending = new Blob();
    }
  };
  recorder.addEventListener("dataavailable", ({ data }) => {
    pending = new Blob([pending, data]);
    handOver(SMALLEST_PIECE);
  });
  recorder.start(PIECE_MS);
  stop.addEventListener("abort", () => recorder.stop());
  return new Promise((resolve) => recorder.addEventListener("stop", () => resolve(handOver(1))));
}

/**
 * One line of JSON for each position.
 * @param {(piece: Blob, position: {latitude: number, longitude: number, accuracy_meters: number}) => void} onPiece
 * @param {() => void} onRefused
 * @param {AbortSignal} stop
 * @returns {void}
 */
export function capturePosition(onPiece, onRefused, stop) {
  /** @type {GeolocationPosition | undefined} */
  let unsent;
  let isFirst = true;
  const handOver = () => {
    if (unsent) {
      const { latitude, longitude, accuracy } = unsent.coords;
      const position = { latitude, longitude, accuracy_meters: accuracy };
      onPiece(new Blob([`${JSON.stringify({ at: new Date(unsent.timestamp).toISOString(), ...position })}\n`]), position);
      [unsent, isFirst] = [undefined, false];
    }
  };
  const onPosition = (/** @type {GeolocationPosition} */ position) => {
    unsent = position;
    if (isFirst) {
      handOver();
    }
  };
  const watch = navigator.geolocation.watchPosition(onPosition, (error) => error.code === error.PERMISSION_DENIED && onRefused(), { enableHighAccuracy: true });
  const timer = setInterval(handOver, POSITION_MS);
  stop.addEventListener("abort", () => {
    navigator.geolocation.clearWatch(watch);
    clearInterval(timer);
    handOver();
  });
}
