// A phone that an earlier release set up, and that still has chunks queued when the server is upgraded.
// tests/it/safety/journeys.rs sets the scene. Until the upgrade, the words are that release's.
import assert from "node:assert/strict";
import { once } from "node:events";
import { finish, LOOKS } from "./browser.mjs";
import { scene } from "./people.mjs";
import { addAccount, call, eventually, ffprobe, Holder, PASSPHRASE, raiseCurtain, serve, Tap } from "./stage.mjs";

const upgraded = scene.purser;
scene.purser = scene.released;
const { server } = await raiseCurtain();
const network = await Tap.open();
const api = await addAccount("ana");
await addAccount("ben");
const openPhone = () => Holder.of("ana", { origin: network.origin, profile: "phone", ...LOOKS.phone });
let phone = await openPhone();
const ben = await Holder.of("ben");
const incidents = async () => (await call(api, "/v1/incidents")).incidents;
const recorderScript = () => phone.page.evaluate(async () => (await fetch("/static/recorder/page.js")).text());

async function makesKeyFile(person) {
  person.backup = await person.saves("Make my key and save its backup", { "Passphrase for": PASSPHRASE, "The same": PASSPHRASE });
  await person.sees("This is its fingerprint");
  return person.page.locator("[data-fingerprint]").textContent();
}

async function theReleaseSetsThePhoneUp() {
  await phone.signsIn();
  phone.fingerprint = await makesKeyFile(phone);
  await phone.presses("Invite", { "Their username": "ben" });
  await ben.signsIn();
  await ben.presses("Accept ana");
  const fingerprint = await makesKeyFile(ben);
  await phone.opens("/contacts");
  await phone.presses("Verify ben", { "Fingerprint of ben": fingerprint });
  await call(api, "/v1/escalation-defaults/emergency", { trigger: "on_start", contact_ids: [(await call(api, "/v1/contact-public-keys")).contact_public_keys[0].contact_id] }, "PUT");
  await phone.opens("/safety/device");
  await phone.sees("Record with this browser");
  await phone.presses("Set up this device");
  await phone.page.evaluate(() => navigator.serviceWorker.ready.then(() => {}));
  await ben.logsInByPassword();
}

/** One recording loses the network halfway, and the other never has it. Gives when that one began. */
async function twoRecordingsAreLeftQueued() {
  phone.page.expectsFailure = true;
  await phone.page.getByLabel("Emergency").check();
  await phone.clicks("Record");
  await phone.hasSaved(2);
  network.cut();
  await phone.sees("0:07");
  await phone.clicks("Stop");
  await phone.page.waitForTimeout(1000);
  const startedAt = Date.now();
  await phone.clicks("Record");
  await phone.page.locator("#elapsed").getByText("0:05").waitFor();
  await phone.clicks("Stop");
  await phone.sees("Encounter");
  await phone.page.context().close();
  assert.deepEqual((await incidents()).map((it) => it.status), ["open"]);
  return startedAt;
}

async function theServerIsUpgraded() {
  server.child.ref();
  server.child.kill();
  await once(server.child, "exit");
  scene.purser = upgraded;
  Tap.port = (await serve({ PURSER_BASE_URL: scene.portal })).port;
}

/** The new service worker can take over while the release's cached page is still loading its scripts. */
async function theCachedPageKeepsItsOwnScripts(releasedScript) {
  network.mend();
  network.refuses = /^POST /;
  phone = await openPhone();
  phone.page.expectsFailure = true;
  await phone.page.addInitScript(() => navigator.serviceWorker?.addEventListener("controllerchange", () => (window.hasNewWorker = true)));
  await phone.opens("/record");
  await eventually("the new service worker", () => phone.page.evaluate(() => window.hasNewWorker));
  assert.ok((await recorderScript()) === releasedScript, "the release's page got a script of the new version");
}

/** The phone's uploads are refused until the new page has replaced the release's. */
async function theNewRecorderSendsTheQueue(startedAt, releasedScript) {
  await phone.opens("/record");
  await phone.page.locator("#outlook").waitFor({ state: "attached" });
  assert.ok((await recorderScript()) !== releasedScript, "the new page got a script of the release");
  assert.equal((await phone.page.evaluate(() => caches.keys())).length, 1);

  await phone.sees("Parts still to send");
  network.refuses = undefined;
  await phone.sees("The whole recording is on the server");
  const [offline, interrupted] = await incidents();
  assert.deepEqual([offline.status, interrupted.status], ["closed", "closed"]);
  assert.ok(Math.abs(Date.parse(offline.started_at) - startedAt) < 3000, offline.started_at);
  assert.equal(await phone.page.locator("#outlook li", { hasText: "has not verified" }).count(), 0);
  return [offline.id, interrupted.id];
}

async function everyOldKeyStillWorks(ids) {
  for (const id of ids) {
    await ben.opens(`/shared/${id}`);
    await ben.playsPast(1);
  }
  assert.match((await ben.purser("incident list")).stdout, new RegExp(ids[0]));
  await phone.signsIn(`${network.origin}/account/incidents/${ids[1]}`);
  const saving = phone.page.waitForEvent("download");
  await phone.clicks("Save audio");
  await phone.clicks("Unlock with the passphrase", { "Passphrase of": PASSPHRASE });
  assert.ok(ffprobe(await (await saving).path()).seconds > 6);
}

async function theOldKeyGainsAPhraseAndItsContactsFollow() {
  await phone.opens("/safety/setup");
  await phone.clicks("Continue", { "Your name": "Ana" });
  await phone.clicks("Unlock with the passphrase", { "Passphrase of": PASSPHRASE });
  await phone.readsPhrase();
  await phone.clicks("I have written them down");
  await phone.clicks("Go on without reminders");
  await phone.sees("Send a practice alert");

  const laptop = await Holder.of("ana");
  await laptop.signsIn();
  await laptop.clicks("Unlock my key to check ben");
  await laptop.unlocks(phone.phrase);
  await laptop.sees(/^Verified$/);
  const fromFile = await Holder.of("ben");
  await fromFile.signsIn(`${scene.portal}/account/shared/${(await incidents())[0].id}`);
  await fromFile.restores(ben.backup);
  await fromFile.playsPast(1);
}

await theReleaseSetsThePhoneUp();
const releasedScript = await recorderScript();
const startedAt = await twoRecordingsAreLeftQueued();
await theServerIsUpgraded();
await theCachedPageKeepsItsOwnScripts(releasedScript);
await everyOldKeyStillWorks(await theNewRecorderSendsTheQueue(startedAt, releasedScript));
await theOldKeyGainsAPhraseAndItsContactsFollow();
await phone.page.context().close();
await finish();
