// Follows the device's position, and reports each fix that is worth sending, once.

/** @typedef {{at: string, latitude: number, longitude: number, accuracy_meters: number}} Fix */

/** A move of this distance is reported at once. */
const MOVEMENT_METERS = 20;
/** The shortest time between reports, which limits them in a fast vehicle. */
const MIN_INTERVAL_MS = 2000;
/** A new fix is reported after this long even without movement. */
const MAX_INTERVAL_MS = 10_000;
const CHECK_INTERVAL_MS = 500;
const METERS_PER_DEGREE = 111_320;

/**
 * Treats the ground as flat, which is accurate over the distances that matter here.
 * @param {Fix} from
 * @param {Fix} to
 * @returns {number}
 */
function metersBetween(from, to) {
  const eastward = (to.longitude - from.longitude) * Math.cos((from.latitude * Math.PI) / 180);
  return Math.hypot(to.latitude - from.latitude, eastward) * METERS_PER_DEGREE;
}

/**
 * @param {(fix: Fix) => void} onFix
 * @param {(problem: string) => void} onProblem Gets an empty string when the problem is over.
 * @param {AbortSignal} stop The newest fix is reported at once when this aborts.
 * @returns {void}
 */
export function followPosition(onFix, onProblem, stop) {
  /** @type {{unsent?: Fix, sent?: Fix, sentAt: number}} */
  const state = { sentAt: -Infinity };
  const flush = () => {
    if (state.unsent) {
      onFix(state.unsent);
      Object.assign(state, { sent: state.unsent, unsent: undefined, sentAt: performance.now() });
    }
  };
  const flushIfDue = () => {
    const { sent, unsent, sentAt } = state;
    const hasMoved = sent && unsent && metersBetween(sent, unsent) >= MOVEMENT_METERS;
    if (performance.now() - sentAt >= (hasMoved ? MIN_INTERVAL_MS : MAX_INTERVAL_MS)) {
      flush();
    }
  };
  const onPosition = (/** @type {GeolocationPosition} */ { timestamp, coords: { latitude, longitude, accuracy } }) => {
    const at = new Date(timestamp).toISOString();
    // A device that has lost its signal may repeat its last fix.
    if (at !== state.sent?.at) {
      state.unsent = { at, latitude, longitude, accuracy_meters: accuracy };
      onProblem("");
      flushIfDue();
    }
  };
  const onError = (/** @type {GeolocationPositionError} */ { code, PERMISSION_DENIED }) =>
    onProblem(code === PERMISSION_DENIED ? "Location is blocked for this site, so none is recorded." : "This device cannot find its position right now.");
  const watch = navigator.geolocation.watchPosition(onPosition, onError, { enableHighAccuracy: true });
  const timer = setInterval(flushIfDue, CHECK_INTERVAL_MS);
  stop.addEventListener("abort", () => {
    navigator.geolocation.clearWatch(watch);
    clearInterval(timer);
    flush();
  });
}
