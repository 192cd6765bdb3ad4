// What goes wrong for a recorder that is set up and signed out. tests/it/safety/playing.rs sets the scene.
import assert from "node:assert/strict";
import { finish, LOOKS } from "./browser.mjs";
import { mailed, scene } from "./people.mjs";
import { addAccount, call, eventually, ffprobe, Holder, raiseCurtain } from "./stage.mjs";

await raiseCurtain();
const api = await addAccount("ana");
await addAccount("ben");
const [phone, ben] = [await Holder.of("ana", LOOKS.phone), await Holder.of("ben")];
const incidents = async () => (await call(api, "/v1/incidents")).incidents;

async function setUp() {
  await phone.signsIn();
  await phone.makesKey();
  phone.keyFile = await phone.savesKeyFile();
  await phone.opens("/contacts");
  await phone.givesAddress();
  await phone.invitesByName("ben");
  await ben.signsIn();
  await ben.presses("Accept ana");
  await ben.makesKey();
  await phone.opens("/contacts");
  await phone.verifies("ben", ben.fingerprint);

  await phone.opens("/safety/defaults");
  await phone.page.getByLabel("ben").check();
  await phone.fills({ "Alert contacts": "missed_checkin" });
  await phone.isRefused(() => phone.presses("Save", { "Check in every": "400 days" }), "interval: must be from one second");
  await phone.presses("Save", { "Check in every": "1 hour" });
  await phone.sees("ben has given no email address");
  await phone.presses("This device");
  await phone.sees("Record with this browser");
  await phone.presses("Set up this device");
  phone.page.expectsFailure = true;
}

async function aDoubleTapIsOnePress() {
  const button = phone.page.locator("#press");
  await button.dblclick({ delay: 120 });
  await phone.hasSaved(2);
  await button.dblclick({ delay: 120 });
  await phone.sees("The whole recording is on the server");
  assert.deepEqual([await button.textContent(), (await incidents()).map((it) => it.status)], ["Record", ["closed"]]);
  await phone.page.reload();
  await phone.sees("Stopping the recording does not stop this timer");
}

async function theIncidentIsClosedUnderIt() {
  await phone.clicks("Record");
  await phone.hasSaved(2);
  await call(api, `/v1/incidents/${(await incidents())[0].id}/close`, {});
  await phone.sees("Press Stop, then Record");
  await phone.inspects("recorder-refused");
  await phone.clicks("Stop");
  await phone.sees("Encounter");
  await phone.page.reload();
  phone.page.confirms = "The unsent parts will be lost permanently.";
  await phone.clicks("Discard what cannot be sent");
  await phone.page.locator("#leftovers").waitFor({ state: "hidden" });
}

async function aContactChangesKey() {
  const newBrowser = await Holder.of("ben");
  await newBrowser.signsIn(`${scene.portal}/account/safety/key`);
  await newBrowser.clicks("Unlock my key");
  await newBrowser.clicks("Unlock with my phrase", { "Recovery phrase": phone.phrase });
  await newBrowser.sees("that phrase does not unlock your key");
  await newBrowser.restores(phone.keyFile);
  await newBrowser.sees("never had the key in that file");
  await newBrowser.page.getByText("I have none of these").click();
  await newBrowser.makesKey("Replace my key");
  await mailed(/(ben no longer uses the key)/);
  await phone.clicks("Record");
  await phone.sees("A contact has a new key");
}

/** It is still recording. */
async function theTokenIsRevoked() {
  const before = await phone.hasSaved(2);
  const [[{ id }], { tokens }] = [await incidents(), await call(api, "/v1/account/tokens")];
  await fetch(`${scene.portal}/v1/account/tokens/${tokens[0].token_id}`, { method: "DELETE", headers: { authorization: `Bearer ${api}` } });
  await phone.sees("It is only on this device");
  await phone.page.waitForTimeout(4000);
  await phone.clicks("Stop");
  await phone.sees("Encounter");

  await phone.signsIn(`${scene.portal}/account/safety/device`);
  await phone.sees("removed from your devices", "is now on the server");
  await eventually("it to be closed", async () => (await incidents())[0].status === "closed");
  await phone.opens(`/incidents/${id}`);
  const saving = phone.page.waitForEvent("download");
  await phone.clicks("Save audio");
  await phone.unlocks(phone.phrase);
  assert.ok(ffprobe(await (await saving).path()).seconds > before + 3);
}

async function everyTimerIsStoppedAtOnce() {
  await phone.opens("/safety");
  await phone.sees("3 timers are running", "Emergency, started");
  await phone.inspects("safety-timers");
  await phone.presses("I’m safe: all of them");
  await phone.sees("3 timers are running");
  await phone.confirms("Stop them all");
  await phone.sees("No timer is running");
}

await setUp();
await aDoubleTapIsOnePress();
await theIncidentIsClosedUnderIt();
await aContactChangesKey();
await theTokenIsRevoked();
await everyTimerIsStoppedAtOnce();
await finish();
