// The recorder's page: one button, and the plain truth about what has reached the server.

import { Api, isPassing, Refusal } from "../shared/api.js";
import { clock, explain, find, pause, say, sayAll, showState } from "../shared/dom.js";
import * as storage from "../shared/storage.js";
import { mediaTypeOf, openDevices } from "./capture.js";
import { Queue } from "./queue.js";
import { hasChangedContact, isOutdated } from "./readiness.js";
import { Session } from "./session.js";
import { nextCheckIn } from "./timers.js";
import { Uploader } from "./uploader.js";

/** @import { Device } from "../keys/device.js" */

const DRAW_MS = 250;
const LOOK_AROUND_MS = 3000;
/** A shaking hand taps twice, which would stop what it started, or start another. */
const DOUBLE_TAP_MS = 800;
const CHOICES = "recorder";

/** @type {HTMLFormElement} */
const form = find(document, "#recorder");
/** @type {HTMLButtonElement} */
const button = find(form, "#press");
/** @type {HTMLVideoElement} */
const preview = find(document, "#preview");

/** @type {Session | undefined} The latest, which stays on show after it has ended. */
let session;
/** @type {Uploader[]} */
let earlier = [];

/**
 * @param {"ready" | "starting" | "recording"} state
 * @returns {void}
 */
function enter(state) {
  showState(document, state);
  form.dataset.state = state;
  button.textContent = { ready: "Record", starting: "Starting…", recording: "Stop" }[state];
}

/**
 * @param {Uploader} uploader
 * @returns {string}
 */
function describeSending({ isDone, isHopeless, hasGaps, trouble, queue }) {
  if (isDone) {
    return hasGaps ? "All that this device had is on the server. Some of it was lost here first." : "All of it is on the server.";
  }
  if (!trouble) {
    return queue.isLive ? "Encrypted, and sent as you record." : "Sending the rest. Keep this page open.";
  }
  if (isPassing(trouble)) {
    return "No connection. It is kept here, encrypted, and sent as soon as there is one.";
  }
  const isShutOut = trouble instanceof Refusal && [401, 404].includes(trouble.status);
  const why = isShutOut ? "this device may no longer add to it. Sign in to Settings, and open This device, to send it." : explain(trouble);
  return `${isHopeless ? "The rest cannot be sent" : "It is kept here, encrypted"}: ${why}`;
}

/**
 * @param {Uploader} uploader
 * @returns {string[]}
 */
function warningsOf({ unkeyed, queue, isDone, isHopeless, trouble }) {
  const advice = isHopeless ? "Press Stop, then Record, to start another." : "It is only on this device.";
  return [
    ...(queue.isLive && trouble && !isPassing(trouble) ? [`The server is refusing this recording. ${advice}`] : []),
    ...(unkeyed ? [`${unkeyed} of your contacts cannot play it, because this device has not checked their key.`] : []),
    ...(queue.isAtRisk && !isDone ? ["This device’s storage is full. What has not been sent is lost if this page closes."] : []),
  ];
}

/**
 * @param {Session} current
 * @returns {void}
 */
function drawSession(current) {
  const { uploader, savedMs, elapsedMs } = current;
  const wholeMs = uploader.isDone ? savedMs : elapsedMs;
  find(document, "#elapsed").textContent = clock(elapsedMs);
  find(document, "#saved").textContent = `${clock(savedMs)} of ${clock(wholeMs)}`;
  Object.assign(find(document, "#progress progress"), { max: wholeMs || 1, value: savedMs });
  find(document, "#progress").className = `card status ${uploader.trouble && !uploader.isDone ? "quiet" : ""}`;
  find(document, "#progress").hidden = false;
  say(find(document, "#sending"), describeSending(uploader));
}

/** @returns {void} */
function draw() {
  if (session) {
    drawSession(session);
  }
  const uploaders = [...earlier, ...(session ? [session.uploader] : [])];
  sayAll(find(document, "#warnings"), [...new Set([...(session?.warnings() ?? []), ...uploaders.flatMap(warningsOf)])]);

  const [card, unsent] = [find(document, "#leftovers"), earlier.filter((it) => !it.isDone)];
  const stuck = unsent.find((it) => it.trouble && !isPassing(it.trouble));
  const parts = unsent.reduce((sum, it) => sum + it.queue.length, 0);
  card.hidden = !earlier.length;
  if (card.hidden) {
    return;
  }
  find(card, "button").hidden = !unsent.some((it) => it.isHopeless);
  say(find(card, "p"), unsent.length ? `Parts still to send: ${parts}. ${describeSending(stuck ?? unsent[0])}` : describeSending(earlier.find((it) => it.hasGaps) ?? earlier[0]));
}

/**
 * @param {Device} device
 * @returns {Promise<void>} Once it has ended.
 */
async function record(device) {
  const choices = /** @type {Record<string, string>} */ (Object.fromEntries(new FormData(form)));
  const devices = await openDevices(choices.media === "video");
  try {
    if (session && !session.uploader.isDone) {
      earlier.push(session.uploader);
    }
    session = await Session.begin(device, devices, choices);
    Object.assign(preview, { srcObject: devices, hidden: mediaTypeOf(devices) !== "video" });
    enter("recording");
    draw();
    await session.run();
  } finally {
    devices.getTracks().forEach((track) => track.stop());
    Object.assign(preview, { srcObject: null, hidden: true });
  }
}

/** @returns {void} */
function rememberChoices() {
  const saved = new URLSearchParams(localStorage.getItem(CHOICES) ?? "");
  for (const [name, value] of saved) {
    Object.assign(form.elements.namedItem(name) ?? {}, { value });
  }
  form.addEventListener("change", () => localStorage.setItem(CHOICES, new URLSearchParams(/** @type {any} */ (new FormData(form))).toString()));
}

/**
 * @param {Device} device
 * @returns {Promise<void>}
 */
async function checkSetUp(device) {
  find(document, "#outdated").hidden = !(await isOutdated(device));
  find(document, "#changed").hidden = !(await hasChangedContact(device));
}

/**
 * @param {Device} device
 * @returns {Promise<void>}
 */
async function sendLeftovers({ account, token }) {
  const known = [...earlier, ...(session ? [session.uploader] : [])].map((it) => it.queue.plan.id);
  for (const queue of await Queue.adopt(account, known)) {
    const uploader = new Uploader(queue, Api.ofDevice(token));
    earlier.push(uploader);
    uploader.keepSending();
  }
}

/**
 * @param {Device} device
 * @returns {Promise<void>}
 */
async function showTimer({ token }) {
  const dueAt = await nextCheckIn(Api.ofDevice(token));
  find(document, "#timer").hidden = !dueAt;
  if (dueAt) {
    const when = dueAt.getTime() < Date.now() ? "Overdue" : `Due by ${dueAt.toLocaleTimeString([], { timeStyle: "short" })}`;
    say(find(document, "#timer p"), `${when}. Stopping the recording does not stop this timer.`);
  }
}

/**
 * Another tab may close in the middle of its recording, and a timer may be reset from anywhere.
 * @param {() => Promise<void>} look
 * @returns {Promise<never>}
 */
async function againAndAgain(look) {
  for (;;) {
    await look().catch(() => {});
    await pause(LOOK_AROUND_MS);
  }
}

/** @returns {Promise<void>} */
async function start() {
  navigator.serviceWorker?.register("/static/recorder/worker.js", { scope: "/account/record" }).catch(() => {});
  const isAble = crypto.subtle && navigator.mediaDevices && navigator.locks && window.MediaRecorder;
  /** @type {Device | undefined | false} */
  const device = isAble ? await storage.get("device", 0).catch(() => false) : false;
  if (!device) {
    showState(document, device === false ? "unable" : "new");
    return;
  }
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
      say(find(document, "#problem"), "");
      enter("starting");
      checkSetUp(device);
      await record(device).catch((error) => say(find(document, "#problem"), explain(error)));
      enter("ready");
    }
  });
  find(document, "#leftovers button").addEventListener("click", async () => {
    if (confirm("What was not sent will be lost for good.")) {
      await Promise.all(earlier.filter((it) => it.isHopeless).map((it) => it.discard()));
      earlier = earlier.filter((it) => !it.isDone);
    }
  });
  addEventListener("beforeunload", (event) => form.dataset.state === "recording" && event.preventDefault());
  enter("ready");
  setInterval(draw, DRAW_MS);
  checkSetUp(device);
  againAndAgain(() => sendLeftovers(device));
  againAndAgain(() => showTimer(device));
  rememberChoices();
}

start();
