// Entry point for the recorder page: the record button, and the status of each upload.

import { Api, ApiError, isTransient } from "../shared/api.js";
import { errorMessage, find, formatDuration, setListItems, setText, showState, sleep } from "../shared/dom.js";
import * as storage from "../shared/storage.js";
import { mediaTypeOf, openMediaStream } from "./capture.js";
import { choicesIn, resetChoices, saveChoices } from "./choices.js";
import { outlookBeforeRecording, outlookWhileRecording, showOutlook } from "./outlook.js";
import { Queue } from "./queue.js";
import { DeviceReadiness } from "./readiness.js";
import { Session } from "./session.js";
import { nextCheckIn } from "./timers.js";
import { Uploader } from "./uploader.js";

/** @import { Device } from "../keys/device.js" */
/** @import { Readiness } from "./readiness.js" */

const RENDER_INTERVAL_MS = 250;
const POLL_INTERVAL_MS = 3000;
const READINESS_INTERVAL_MS = 30_000;
/**
 * A second tap within this time is ignored, so that an accidental double tap cannot stop a new
 * recording or start another.
 */
const DOUBLE_TAP_MS = 800;

/** @type {HTMLFormElement} */
const form = find(document, "#recorder");
/** @type {HTMLButtonElement} */
const button = find(form, "#press");
/** @type {HTMLVideoElement} */
const preview = find(document, "#preview");

/** @type {Session | undefined} The latest session. It stays on screen after it ends. */
let session;
/** @type {Uploader[]} */
let earlierUploaders = [];
/** @type {WeakMap<Session, Readiness>} */
const incidentReadiness = new WeakMap();

/**
 * @param {"ready" | "starting" | "recording"} state
 * @returns {void}
 */
function setState(state) {
  showState(document, state);
  form.dataset.state = state;
  button.textContent = { ready: "Record", starting: "Starting…", recording: "Stop" }[state];
}

/**
 * @param {Uploader} uploader
 * @returns {string}
 */
function describeUpload({ isDone, hasFailedPermanently, hasGaps, lastError, queue }) {
  if (isDone) {
    return hasGaps ? "Everything left on this device is on the server, but some parts were lost before they were sent." : "The whole recording is on the server.";
  }
  if (!lastError) {
    return queue.isLive ? "Encrypted, and sent as you record." : "Sending the rest. Keep this page open.";
  }
  if (isTransient(lastError)) {
    return "No connection. The recording is stored here, encrypted, and will be sent when the connection returns.";
  }
  const isUnauthorized = lastError instanceof ApiError && [401, 404].includes(lastError.status);
  const reason = isUnauthorized ? "this device is no longer allowed to upload it. To send it, sign in to Settings and open “This device”." : errorMessage(lastError);
  return `${hasFailedPermanently ? "The rest cannot be sent" : "The recording is stored here, encrypted"}: ${reason}`;
}

/**
 * @param {Uploader} uploader
 * @returns {string[]}
 */
function warningsOf({ contactsWithoutKey, queue, isDone, hasFailedPermanently, hasReachedServer, lastError }) {
  const advice = hasFailedPermanently ? "Press Stop, then Record, to start another." : "It is only on this device.";
  return [
    ...(queue.isLive && lastError && !isTransient(lastError) ? [`The server is refusing this recording. ${advice}`] : []),
    ...(!queue.isLive && lastError && !hasReachedServer ? ["A recording has not reached the server, so it has alerted nobody and started no timer."] : []),
    ...(contactsWithoutKey ? [`${contactsWithoutKey} of your contacts cannot play this recording, because this device has not verified their key.`] : []),
    ...(queue.hasUnsavedData && !isDone ? ["This device’s storage is full. Unsent parts will be lost if this page closes."] : []),
  ];
}

/**
 * @param {Session} current
 * @returns {void}
 */
function renderSession(current) {
  const { uploader, savedMs, elapsedMs } = current;
  const totalMs = uploader.isDone ? savedMs : elapsedMs;
  find(document, "#elapsed").textContent = formatDuration(elapsedMs);
  find(document, "#saved").textContent = `${formatDuration(savedMs)} of ${formatDuration(totalMs)}`;
  Object.assign(find(document, "#progress progress"), { max: totalMs || 1, value: savedMs });
  find(document, "#progress").className = `card status ${uploader.lastError && !uploader.isDone ? "quiet" : ""}`;
  find(document, "#progress").hidden = false;
  setText(find(document, "#sending"), describeUpload(uploader));
}

/**
 * @param {DeviceReadiness} readiness
 * @returns {void}
 */
function renderReadiness(readiness) {
  const live = form.dataset.state === "recording" && session;
  showOutlook(find(form, "#outlook"), live ? outlookWhileRecording(live.uploader, incidentReadiness.get(live)) : outlookBeforeRecording(readiness, choicesIn(form).mode));
  find(document, "#outdated").hidden = !readiness.isOutdated;
  find(document, "#tampered").hidden = !readiness.isListTampered;
}

/** @returns {void} */
function renderUploads() {
  if (session) {
    renderSession(session);
  }
  const uploaders = [...earlierUploaders, ...(session ? [session.uploader] : [])];
  setListItems(find(document, "#warnings"), [...new Set([...(session?.warnings() ?? []), ...uploaders.flatMap(warningsOf)])]);

  const [card, unsent] = [find(document, "#leftovers"), earlierUploaders.filter((it) => !it.isDone)];
  const stuck = unsent.find((it) => it.lastError && !isTransient(it.lastError));
  const parts = unsent.reduce((sum, it) => sum + it.queue.length, 0);
  card.hidden = !earlierUploaders.length;
  if (card.hidden) {
    return;
  }
  find(card, "button").hidden = !unsent.some((it) => it.hasFailedPermanently);
  setText(find(card, "p"), unsent.length ? `Parts still to send: ${parts}. ${describeUpload(stuck ?? unsent[0])}` : describeUpload(earlierUploaders.find((it) => it.hasGaps) ?? earlierUploaders[0]));
}

/**
 * @param {Device} device
 * @returns {Promise<void>} Resolves when the recording ends.
 */
async function record(device) {
  const choices = choicesIn(form);
  const mediaStream = await openMediaStream(choices.media === "video");
  const earlier = session?.uploader;
  session = await Session.begin(device, mediaStream, choices);
  if (earlier && !earlier.isDone) {
    earlierUploaders.push(earlier);
  }
  Object.assign(preview, { srcObject: mediaStream, hidden: mediaTypeOf(mediaStream) !== "video" });
  setState("recording");
  await session.run().finally(() => Object.assign(preview, { srcObject: null, hidden: true }));
  resetChoices(form);
}

/**
 * @param {Device} device
 * @returns {Promise<void>}
 */
async function fetchIncidentReadiness({ token }) {
  const current = session;
  if (current?.uploader.queue.isLive && current.savedMs) {
    incidentReadiness.set(current, (await Api.forDevice(token).json(`/v1/incidents/${current.uploader.queue.plan.id}/readiness`)).readiness);
  }
}

/**
 * Checks again whenever the page or the network comes back, and often while offline.
 * @param {DeviceReadiness} readiness
 * @returns {Promise<never>}
 */
async function keepFresh(readiness) {
  for (;;) {
    await readiness.refresh().catch(() => {});
    await sleep(readiness.isOffline ? POLL_INTERVAL_MS : READINESS_INTERVAL_MS, window, "online", "offline", "visibilitychange");
  }
}

/**
 * @param {Device} device
 * @returns {Promise<void>}
 */
async function sendAbandonedRecordings({ account, token }) {
  const known = [...earlierUploaders, ...(session ? [session.uploader] : [])].map((it) => it.queue.plan.id);
  for (const queue of await Queue.claimAbandoned(account, known)) {
    const uploader = new Uploader(queue, Api.forDevice(token));
    earlierUploaders.push(uploader);
    uploader.sendWithRetries();
  }
}

/**
 * @param {Device} device
 * @returns {Promise<void>}
 */
async function showTimer({ token }) {
  const dueAt = await nextCheckIn(Api.forDevice(token));
  find(document, "#timer").hidden = !dueAt;
  if (dueAt) {
    const isOverdue = dueAt.getTime() < Date.now();
    find(document, "#timer").className = isOverdue ? "card verdict denied" : "card";
    const when = isOverdue ? "Overdue" : `Due by ${dueAt.toLocaleTimeString([], { timeStyle: "short" })}`;
    setText(find(document, "#timer p"), `${when}. Stopping the recording does not stop this timer.`);
  }
}

/**
 * Runs a task repeatedly and ignores its errors. Polling is needed because another tab can close
 * mid-recording, and a timer can be reset from another device.
 * @param {() => Promise<void>} task
 * @returns {Promise<never>}
 */
async function poll(task) {
  for (;;) {
    await task().catch(() => {});
    await sleep(POLL_INTERVAL_MS);
  }
}

/** @returns {Promise<void>} */
async function start() {
  navigator.serviceWorker?.register("/static/recorder/worker.js", { scope: "/account/record" }).catch(() => {});
  const isSupported = crypto.subtle && navigator.mediaDevices && navigator.locks && window.MediaRecorder;
  /** @type {Device | undefined | false} */
  const device = isSupported ? await storage.get("device", 0).catch(() => false) : false;
  if (!device) {
    showState(document, device === false ? "unable" : "new");
    return;
  }
  const readiness = new DeviceReadiness(device);
  let pressedAt = -Infinity;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (event.timeStamp - pressedAt < DOUBLE_TAP_MS) {
      return;
    }
    pressedAt = event.timeStamp;
    if (form.dataset.state === "recording") {
      session?.stop();
    } else if (form.dataset.state === "ready") {
      setText(find(document, "#problem"), "");
      setState("starting");
      readiness.refresh().catch(() => {});
      await record(device).catch((error) => setText(find(document, "#problem"), errorMessage(error)));
      setState("ready");
    }
  });
  find(document, "#leftovers button").addEventListener("click", async () => {
    if (confirm("The unsent parts will be lost permanently.")) {
      await Promise.all(earlierUploaders.filter((it) => it.hasFailedPermanently).map((it) => it.discard()));
      earlierUploaders = earlierUploaders.filter((it) => !it.isDone);
    }
  });
  addEventListener("beforeunload", (event) => form.dataset.state === "recording" && event.preventDefault());
  form.addEventListener("change", () => saveChoices(choicesIn(form)));
  // A home screen app can resume days later, without reloading.
  document.addEventListener("visibilitychange", () => document.hidden && form.dataset.state === "ready" && resetChoices(form));
  resetChoices(form);
  setState("ready");
  const render = () => {
    renderReadiness(readiness);
    renderUploads();
  };
  form.addEventListener("change", render);
  setInterval(render, RENDER_INTERVAL_MS);
  render();
  keepFresh(readiness);
  poll(() => sendAbandonedRecordings(device));
  poll(() => fetchIncidentReadiness(device));
  poll(() => showTimer(device));
}

start();
