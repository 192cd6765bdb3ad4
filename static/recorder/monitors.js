// Watches for the failures that would otherwise spoil a recording unnoticed.

import { sleep } from "../shared/dom.js";

/** @typedef {(warning: string) => void} Warn Each call replaces the monitor's earlier warning. */

const SAMPLE_INTERVAL_MS = 250;
/** A working microphone always has some noise, so this much exact silence means that it is off. */
const SILENCE_MS = 3000;
/** The largest window that an analyser allows. It covers more than the time between samples. */
const WINDOW_SAMPLES = 32_768;
const WAKE_LOCK_RETRY_MS = 2000;

/**
 * @param {MediaStream} mediaStream
 * @param {AbortSignal} stop
 * @returns {() => boolean} Says whether the latest samples are all zero. False if that is unknown.
 */
function silenceDetector(mediaStream, stop) {
  try {
    const context = new AudioContext();
    stop.addEventListener("abort", () => context.close());
    const [analyser, samples] = [new AnalyserNode(context, { fftSize: WINDOW_SAMPLES }), new Float32Array(WINDOW_SAMPLES)];
    context.createMediaStreamSource(mediaStream).connect(analyser);
    return () => {
      analyser.getFloatTimeDomainData(samples);
      return context.state === "running" && samples.every((sample) => sample === 0);
    };
  } catch {
    return () => false;
  }
}

/**
 * A call or another app mutes the track. A hardware or system switch only silences it.
 * @param {MediaStream} mediaStream
 * @param {Warn} warn
 * @param {AbortSignal} stop
 * @returns {Promise<void>}
 */
export async function monitorMicrophone(mediaStream, warn, stop) {
  const [[track], isSilent] = [mediaStream.getAudioTracks(), silenceDetector(mediaStream, stop)];
  let [heardAt, wasMuted] = [performance.now(), false];
  for (; !stop.aborted; await sleep(SAMPLE_INTERVAL_MS, stop, "abort")) {
    heardAt = isSilent() ? heardAt : performance.now();
    const isMuted = track.muted || track.readyState === "ended" || performance.now() - heardAt >= SILENCE_MS;
    wasMuted ||= isMuted;
    if (wasMuted) {
      warn(isMuted ? "The microphone is muted, so no sound is being recorded." : "The microphone was muted for part of this recording.");
    }
  }
  if (wasMuted) {
    warn("The microphone was muted for some or all of this recording.");
  }
}

/**
 * Holds a screen wake lock. Browsers release it whenever the page is hidden, and some also release it
 * to save power.
 * @param {Warn} warn
 * @param {AbortSignal} stop
 * @returns {Promise<void>}
 */
export async function keepScreenOn(warn, stop) {
  for (; !stop.aborted; await sleep(WAKE_LOCK_RETRY_MS, document, "visibilitychange")) {
    const lock = document.hidden ? undefined : await navigator.wakeLock?.request("screen").catch(() => undefined);
    if (lock && !lock.released && !stop.aborted) {
      await new Promise((resolve) => {
        lock.addEventListener("release", resolve);
        stop.addEventListener("abort", resolve);
      });
    }
    if (stop.aborted) {
      await lock?.release();
    } else if (!document.hidden) {
      warn("This browser cannot keep the screen on. Touch it now and then.");
    }
  }
}

/**
 * @param {Warn} warn
 * @param {AbortSignal} stop
 * @returns {void}
 */
export function monitorVisibility(warn, stop) {
  const onChange = () => document.hidden && warn("The screen was off or this page was in the background for a while, so it may not have recorded during that time.");
  document.addEventListener("visibilitychange", onChange, { signal: stop });
}
