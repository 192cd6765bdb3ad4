// A practice alert. It runs the real recorder with the device's own token, then reads the recording
// back, and reports only what it saw happen.

import { Chunks } from "../player/chunks.js";
import { openMediaStream } from "../recorder/capture.js";
import { savedChoices } from "../recorder/choices.js";
import { Session } from "../recorder/session.js";
import { sleep } from "../shared/dom.js";

/** @import { Device } from "../keys/device.js" */
/** @import { Keyring } from "../keys/keyring.js" */

const SECONDS = 5;
const UPLOAD_TIMEOUT_MS = 30_000;
const POLL_MS = 200;

/**
 * @param {Device} device
 * @param {(text: string) => void} showProgress
 * @returns {Promise<Session>} Resolves once the recording is on the server.
 */
async function recordAndSend(device, showProgress) {
  const mediaStream = await openMediaStream(false);
  const session = await Session.begin(device, mediaStream, { ...savedChoices(), mode: "emergency", media: "audio", isPractice: true });
  const recorded = session.run();
  for (let left = SECONDS; left > 0; left--) {
    showProgress(`Recording. Say something: ${left}`);
    await sleep(1000);
  }
  session.stop();
  await recorded;
  showProgress("Sending…");
  for (const deadline = performance.now() + UPLOAD_TIMEOUT_MS; !session.uploader.isDone; await sleep(POLL_MS)) {
    if (performance.now() > deadline) {
      throw session.uploader.lastError ?? new Error("the connection is too slow");
    }
  }
  return session;
}

/**
 * @param {Keyring} keyring
 * @param {Session} session
 * @returns {Promise<boolean>} Whether the owner's key decrypts the sound that the server has.
 */
async function readsBack(keyring, { uploader }) {
  const [{ api }, { id, streams }] = [keyring, uploader.queue.plan];
  const path = `/v1/incidents/${id}`;
  const keys = await keyring.unwrap(id, await api.list(`${path}/wrapped-keys`, "wrapped_keys"));
  const chunks = new Chunks({ api, incidentId: id, path, onlyComplete: true, keys }, streams[0].id, AbortSignal.timeout(UPLOAD_TIMEOUT_MS));
  await chunks.refresh();
  return chunks.join(() => {}).then(() => !chunks.gaps().length, () => false);
}

/**
 * @param {Keyring} keyring
 * @param {Device} device
 * @param {(text: string) => void} showProgress
 * @returns {Promise<{results: string[], problems: string[]}>}
 */
export async function practise(keyring, device, showProgress) {
  const session = await recordAndSend(device, showProgress);
  const isReadable = await readsBack(keyring, session);
  /** @type {{problems: string[], recipients: {name: string, delivery: string, playback: string}[]}} */
  const { problems, recipients } = (await keyring.api.json(`/v1/incidents/${session.uploader.queue.plan.id}/readiness`)).readiness;
  const emailed = recipients.filter((it) => it.delivery === "email");
  return {
    results: [
      ...(isReadable ? ["The recording reached the server, and your key decrypts it."] : []),
      ...(session.choices.location === "off" ? ["Your location was not recorded. You can switch it on in the recorder."] : []),
      ...emailed.map(({ name, playback }) => `A practice email is on its way to ${name}${playback === "ready" ? ", who can play the recording" : ""}. Ask whether it arrived.`),
    ],
    problems: [
      ...(isReadable ? [] : ["The recording on the server does not decrypt with your key."]),
      ...(recipients.length ? [] : ["Nobody was alerted, because Emergency has no contact yet."]),
      ...problems,
      ...session.warnings(),
    ],
  };
}
