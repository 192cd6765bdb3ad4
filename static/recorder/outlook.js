// The line above the record button, which says who a recording alerts, or has alerted.

import { find, setListItems, setText } from "../shared/dom.js";

/** @import { DeviceReadiness, Readiness } from "./readiness.js" */
/** @import { Uploader } from "./uploader.js" */
/** @typedef {{headline: string, problems: string[], isReassuring?: boolean}} Outlook */

/**
 * @param {Readiness} readiness
 * @returns {Outlook}
 */
function outlookOf({ summary, problems, plan, recipients }) {
  return { headline: summary, problems, isReassuring: !!plan && recipients.some((it) => it.delivery === "email") && !problems.length };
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
  const outlook = readiness ? outlookOf(readiness) : { headline: device.isOffline ? "This device does not know who is alerted." : "Checking who is alerted…", problems: [] };
  if (device.isOffline && readiness?.plan !== null) {
    return { headline: outlook.headline, problems: ["No connection. Nobody is alerted, and no timer starts, until it returns.", ...outlook.problems] };
  }
  return outlook;
}

/**
 * @param {Uploader} uploader
 * @param {Readiness | undefined} readiness The incident's own, once the server has it.
 * @returns {Outlook}
 */
export function outlookWhileRecording({ hasReachedServer, lastError }, readiness) {
  if (hasReachedServer) {
    return readiness ? outlookOf(readiness) : { headline: "The server has the start of this recording.", problems: [] };
  }
  return { headline: lastError ? "Nobody has been alerted, and no timer has started." : "Connecting. Nobody has been alerted yet.", problems: [] };
}

/**
 * @param {HTMLElement} element
 * @param {Outlook} outlook
 * @returns {void}
 */
export function showOutlook(element, { headline, problems, isReassuring }) {
  setText(find(element, "p"), headline);
  setListItems(find(element, "ul"), problems);
  element.classList.toggle("caution", !isReassuring);
}
