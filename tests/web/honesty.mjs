// Whether the recorder and the viewer tell the truth about alerts, positions, the microphone and the
// screen. tests/it/safety/journeys.rs sets the scene.
import assert from "node:assert/strict";
import { finish, LOOKS } from "./browser.mjs";
import { PASSWORD } from "./people.mjs";
import { addAccount, call, eventually, Holder, raiseCurtain, Tap } from "./stage.mjs";

await raiseCurtain();
const network = await Tap.open();
const api = await addAccount("ana");
await addAccount("ben");
/** About 111 m further north with each step. */
const place = (steps) => ({ latitude: 48 + steps / 1000, longitude: 16, accuracy: 8 });
const shown = (steps) => `${place(steps).latitude.toFixed(5)}, 16.00000`;
const phone = await Holder.of("ana", { origin: network.origin, geolocation: place(0), ...LOOKS.phone });
const [laptop, ben, friend] = [await Holder.of("ana"), await Holder.of("ben"), await Holder.of("friend", LOOKS.phone)];
const newest = async () => (await call(api, "/v1/incidents")).incidents[0];
const positions = async (id) => (await call(api, `/v1/incidents/${id}/checkins`)).checkins.filter((it) => it.latitude);
const walksTo = (steps) => phone.page.context().setGeolocation(place(steps));
const outlook = (text) => phone.page.locator("#outlook").getByText(text).waitFor();

async function setUp() {
  await laptop.signsIn();
  await laptop.makesKey();
  await laptop.opens("/contacts");
  await laptop.clicks("Create an invitation link");
  await ben.page.goto(await laptop.copies("the invitation link"));
  await ben.presses("I have an account: sign in and accept");
  await ben.presses("Sign in", { Username: "ben", Password: PASSWORD });
  await ben.clicks("Continue", { "Your name": "Ben" });
  await ben.readsPhrase();
  await ben.clicks("I have written them down");
  await ben.clicks("Go on without alerts");
  await ben.sees("You get no alert until you add an email address");

  await phone.signsIn(`${network.origin}/account/safety/device`);
  await phone.clicks("Set up this device");
  await phone.unlocks(laptop.phrase);
  await outlook("Emails nobody.");
  await outlook("A contact has given no email address");
  await ben.opens("/contacts");
  await ben.givesAddress();
  await phone.page.evaluate(() => navigator.serviceWorker.ready.then(() => {}));
  phone.page.expectsFailure = true;
}

async function itOpensInEmergencyAndSaysWhatEachModeDoes() {
  await phone.page.getByLabel("Note").check();
  await outlook("Alerts nobody.");
  await phone.inspects("recorder-alerts-nobody");
  await phone.page.locator("[name=location]").selectOption("readable");
  await phone.page.reload();
  await outlook("Alerts 1 contact immediately.");
  assert.deepEqual([await phone.page.getByLabel("Emergency").isChecked(), await phone.page.locator("[name=location]").inputValue()], [true, "readable"]);
}

/** Gives the incident, which goes on recording. */
async function offlineItSaysThatNoTimerHasStarted() {
  network.cut();
  await phone.page.reload();
  await phone.page.getByLabel("Safety check").check();
  await outlook("unless you check in every");
  await outlook("Nobody is alerted, and no timer starts");
  await phone.inspects("recorder-ready-offline");
  await phone.clicks("Record");
  await outlook("Nobody has been alerted, and no timer has started.");
  await phone.sees("0:04");
  assert.equal(await phone.page.locator("#timer").isVisible(), false);
  network.mend();
  await phone.sees("Due by");
  const incident = await newest();
  assert.ok(Date.parse(incident.created_at) - Date.parse(incident.started_at) >= 3000, JSON.stringify(incident));
  return incident;
}

async function thePositionFollowsMovementAndTheNetwork({ id }) {
  const hasArrived = (steps) => eventually(`step ${steps}`, async () => (await positions(id))[0]?.latitude === place(steps).latitude);
  await hasArrived(0);
  await walksTo(5);
  await hasArrived(5);
  // The check-ins that come every 30 seconds carry no position, so this one was sent for the movement.
  assert.equal((await positions(id)).length, 2);

  network.cut();
  await walksTo(20);
  await phone.sees("No connection");
  await walksTo(30);
  await phone.page.waitForTimeout(4000);
  network.mend();
  await hasArrived(30);
  const [late] = await positions(id);
  assert.ok(Date.parse(late.created_at) - Date.parse(late.observed_at) >= 3000, JSON.stringify(late));
}

async function aLostFixIsNotSentAgain({ id }) {
  const before = await positions(id);
  await phone.page.context().setGeolocation(null);
  await phone.sees("cannot find its position");
  // Moving the page's clock on makes the next periodic check-in due.
  await phone.page.evaluate(() => (performance.now = ((now) => () => now() + 60_000)(performance.now.bind(performance))));
  await eventually("a check-in", async () => !(await call(api, `/v1/incidents/${id}/checkins`)).checkins[0].latitude);
  assert.deepEqual(await positions(id), before);
}

async function theLastPositionIsSentAtStop({ id }) {
  await walksTo(31);
  await eventually("the fix", async () => (await positions(id))[0].latitude === place(31).latitude);
  // A step of one metre is no movement, so only Stop sends it.
  await walksTo(31.01);
  await phone.page.waitForTimeout(300);
  await phone.clicks("Stop");
  await phone.sees("The whole recording is on the server");
  assert.deepEqual([(await positions(id))[0].latitude, (await newest()).status], [place(31.01).latitude, "closed"]);
  assert.ok(await phone.page.getByLabel("Emergency").isChecked());
}

async function aMutedMicrophoneAndALostWakeLockAreReported() {
  await phone.page.evaluate(() => {
    const [open, request] = [navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices), navigator.wakeLock.request.bind(navigator.wakeLock)];
    navigator.mediaDevices.getUserMedia = async (wanted) => (window.microphone = await open(wanted));
    navigator.wakeLock.request = async (kind) => (window.keptAwake = await request(kind));
  });
  await phone.page.locator("[name=location]").selectOption("encrypted");
  await walksTo(40);
  // The recorder takes a tap that comes right after Stop for half of a double tap.
  await phone.page.waitForTimeout(1000);
  await phone.clicks("Record");
  await phone.page.getByRole("button", { name: "Stop" }).waitFor();
  await phone.hasSaved(4);
  assert.equal(await phone.page.locator("#warnings").isVisible(), false);
  // A disabled track gives zeros, as a microphone does that the system has switched off.
  const setEnabled = (enabled) => phone.page.evaluate((enabled) => void (window.microphone.getAudioTracks()[0].enabled = enabled), enabled);
  await setEnabled(false);
  await phone.page.evaluate(() => window.keptAwake.release());
  await phone.sees("The microphone is muted", "cannot keep the screen on");
  await phone.inspects("recorder-muted");
  await setEnabled(true);
  await phone.sees("was muted for part of this recording");
  await eventually("a new wake lock", () => phone.page.evaluate(() => !window.keptAwake.released));
}

/** The phone is snatched, so its recording is never finished. */
async function aLinkWithTheKeyPlaysItAndShowsOnePosition() {
  const { id } = await newest();
  await call(api, `/v1/incidents/${id}/checkins`, { latitude: 1, longitude: 1, observed_at: "2026-01-01T00:00:00Z" });
  await laptop.opens(`/incidents/${id}/sharing`);
  await laptop.page.getByLabel("Put the key in the link").check();
  await laptop.clicks("Create a link", { "Your name on the page": "Your sister" });
  await friend.page.goto(await laptop.copies("the link with its key"));
  await friend.sees("Your sister raised an alert", shown(40));
  await walksTo(45);
  await friend.sees(shown(45));
  await phone.page.context().close();

  await friend.clicks("Play audio");
  await friend.playsPast(1);
  assert.deepEqual(await friend.page.locator(".figure:visible").allTextContents(), [shown(45)]);
  await friend.sees(/^\d+ seconds ago, to within about 8\sm/);
  await friend.inspects("viewer-alert");
  
}

await setUp();
await itOpensInEmergencyAndSaysWhatEachModeDoes();
const incident = await offlineItSaysThatNoTimerHasStarted();
await thePositionFollowsMovementAndTheNetwork(incident);
await aLostFixIsNotSentAgain(incident);
await theLastPositionIsSentAtStop(incident);
await aMutedMicrophoneAndALostWakeLockAreReported();
await aLinkWithTheKeyPlaysItAndShowsOnePosition();
await finish();
