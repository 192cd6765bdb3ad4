// The line above the record button, which says who a recording would alert.

import { find, setListItems, setText } from "../shared/dom.js";

/** @import { DeviceReadiness, Readiness } from "./readiness.js" */
/** @import { Uploader } from "./uploader.js" */
/** @typedef {{headline: string, problems: string[], isReassuring?: boolean}} Outlook */

/**
 * @param {Readiness} readiness
 * @returns {boolean}
 */
function reachesSomeone({ plan, recipients }) {
  return !!plan && recipients.some((it) => it.delivery === "email");
}

/**
 * @param {DeviceReadiness} device
 * @param {string} mode
 * @returns {Outlook}
 */
export function outlookBeforeRecording(device, mode) {
  const readiness = device.of(mode);
  if (device.isOutdated) {
    return { headline: "May alert nobody.", problems: [] };
  }
  const headline = readiness?.summary ?? (device.isOffline ? "This device does not know who is alerted." : "Checking who is alerted…");
  const offline = device.isOffline && readiness?.plan !== null ? ["No connection. Nobody is alerted, and no timer starts, until it returns."] : [];
  const problems = [...offline, ...(readiness?.problems ?? [])];
  return { headline, problems, isReassuring: readiness && reachesSomeone(readiness) && !problems.length };
}

/**
 * Reports only what is wrong. Whoever takes the phone must not read there that help has been called.
 * @param {Uploader} uploader
 * @param {Readiness | undefined} readiness The incident's own, once the server has it.
 * @returns {Outlook}
 */
export function outlookWhileRecording({ hasReachedServer, lastError }, readiness) {
  if (hasReachedServer) {
    return { headline: !readiness || reachesSomeone(readiness) ? "" : readiness.summary, problems: readiness?.problems ?? [] };
  }
  return { headline: lastError ? "Nobody has been alerted, and no timer has started." : "Connecting…", problems: [] };
}

/**
 * @param {HTMLElement} element
 * @param {Outlook} outlook
 * @returns {void}
 */
export function showOutlook(element, { headline, problems, isReassuring }) {
  setText(find(element, "p"), headline);
  setListItems(find(element, "ul"), problems);
  element.hidden = !headline && !problems.length;
  element.classList.toggle("caution", !isReassuring);
}
