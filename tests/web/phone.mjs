// One incident, from the making of keys to break-glass. Ana has only a phone until it is taken.
// tests/it/safety/playing.rs sets the scene.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync, statSync } from "node:fs";
import { createServer } from "node:http";
import { basename } from "node:path";
import { Webhook } from "standardwebhooks";
import { finish, LOOKS } from "./browser.mjs";
import { filesUnder, holders, snapshot } from "./leaks.mjs";
import { mailed, scene } from "./people.mjs";
import { addAccount, call, eventually, ffprobe, Holder, host, PASSPHRASE, raiseCurtain, Tap } from "./stage.mjs";
import { totp } from "./totp.mjs";

const PLACE = { latitude: 48.20817, longitude: 16.37382 };
const [pushes, webhookSecret] = [[], `whsec_${randomBytes(32).toString("base64")}`];
const pushService = createServer(async (request, response) => {
  pushes.push(new Webhook(webhookSecret).verify(Buffer.concat(await request.toArray()), request.headers));
  response.end();
});
await once(pushService.listen(0, "127.0.0.1").unref(), "listening");

const { tap, server } = await raiseCurtain({
  PURSER_BREAK_GLASS__ENABLED: "true",
  PURSER_BREAK_GLASS__WAITING_PERIOD: "1s",
  PURSER_BREAK_GLASS__ESCROW_PUBLIC_KEY: host("break-glass keygen escrow.json", PASSPHRASE).split('"')[1],
  PURSER_ESCALATION__WEBHOOK_URL: `http://127.0.0.1:${pushService.address().port}`,
  PURSER_ESCALATION__WEBHOOK_SECRET: webhookSecret,
});
const network = await Tap.open();
const anasApi = await addAccount("ana");
await addAccount("ben");
await addAccount("cleo");
const openPhone = () => Holder.of("ana", { origin: network.origin, profile: "phone", geolocation: PLACE, ...LOOKS.phone });
let [phone, keyFile] = [await openPhone()];
const [ben, cleo, laptop] = [await Holder.of("ben"), await Holder.of("cleo"), await Holder.of("ana")];
const streamsOf = async (id) => (await call(anasApi, `/v1/incidents/${id}`)).streams;

async function everyoneGetsKeys() {
  await phone.opens("/record");
  await phone.sees("Not set up yet");
  await phone.inspects("recorder-new");
  await phone.signsIn();
  await phone.inspects("contacts-no-key");
  await phone.opens("/safety");
  await phone.inspects("safety-new");
  await phone.makesKey();
  await phone.unfolds("Advanced");
  await phone.clicks("Save a key file", { "Passphrase for": PASSPHRASE, "Repeat the passphrase": "something else" });
  await phone.sees("the two passphrases differ");
  await phone.inspects("safety-key");
  await phone.page.reload();
  keyFile = await phone.savesKeyFile();
  await phone.opens("/contacts");
  await phone.givesAddress();
  await phone.invitesByName("ben");
  await phone.invitesByName("cleo");

  await ben.signsIn();
  await ben.presses("Accept ana");
  await ben.makesKey();
  await ben.opens("/contacts");
  await ben.givesAddress();
  // Cleo's key comes from the command line.
  await cleo.logsInByPassword();
  cleo.fingerprint = (await cleo.purser("contact accept ana")).stdout.match(/fingerprint: (\S+)/)[1];
  await cleo.types("contact backup key.json", PASSPHRASE.normalize("NFD"));

  await phone.opens("/contacts");
  await phone.unfolds("Verify ben by fingerprint");
  await phone.clicks("Verify ben", { "Fingerprint of ben": cleo.fingerprint });
  await phone.sees("that is not the fingerprint");
  await phone.inspects("contacts-verifying");
  await phone.verifies("ben", ` ${ben.fingerprint.toLowerCase().replaceAll("-", " ")}`);
}

async function thePhoneIsSetUp() {
  await phone.opens("/safety/defaults");
  await phone.page.getByLabel("ben").check();
  await phone.presses("Save", { "Alert contacts": "missed_checkin", "Check in every": "10 minutes", "Extra time": "2 s" });
  await phone.inspects("safety-defaults");
  await phone.presses("This device");
  await phone.sees(/^Verified$/, "Record with this browser");
  await phone.inspects("safety-device");
  await phone.presses("Set up this device");
  await phone.sees("Alerts 1 contact unless you check in every 10 minutes");
  await phone.inspects("recorder-ready");

  const devtools = await phone.page.context().newCDPSession(phone.page);
  assert.deepEqual((await devtools.send("Page.getInstallabilityErrors")).installabilityErrors, []);
  await phone.page.evaluate(() => navigator.serviceWorker.ready.then(() => {}));
  assert.ok(!(await phone.page.context().cookies()).some(({ name }) => name.endsWith("session")));
}

/** Gives the incident's ID, and a link with its key. */
async function sheRecordsUntilThePhoneIsTaken() {
  phone.page.expectsFailure = true;
  await phone.page.evaluate(() => {
    const request = navigator.wakeLock.request.bind(navigator.wakeLock);
    navigator.wakeLock.request = async (kind) => (window.keptAwake = await request(kind));
  });
  await phone.page.locator("[name=media]").selectOption("video");
  await phone.page.locator("[name=location]").selectOption("encrypted");
  await phone.clicks("Record");
  await phone.hasSaved(4);
  await phone.sees("Stopping the recording does not stop this timer");
  assert.equal(await phone.page.evaluate(() => window.keptAwake.released), false);
  await phone.inspects("recorder-recording");
  const [{ id }] = (await call(anasApi, "/v1/incidents")).incidents;

  network.cut();
  await phone.sees("No connection");
  const before = await phone.hasSaved(0.1);
  await phone.inspects("recorder-offline");
  await phone.page.waitForTimeout(4000);
  assert.equal(await phone.hasSaved(0.1), before);
  network.mend();
  await phone.hasSaved(before + 6);

  const link = await aFriendWatchesLive(id);
  network.cut();
  await phone.sees("No connection");
  await phone.page.waitForTimeout(5000);
  const crashed = phone.page.waitForEvent("crash");
  (await phone.page.context().newCDPSession(phone.page)).send("Page.crash").catch(() => {});
  await crashed;
  await phone.page.context().close();
  return { id, link };
}

async function aFriendWatchesLive(id) {
  await laptop.signsIn(`${scene.portal}/account/safety`);
  await laptop.inspects("safety-timer");
  await laptop.presses("I’m safe");
  await laptop.sees("You have checked in");
  await laptop.opens(`/incidents/${id}/sharing`);
  
  await laptop.page.getByLabel("Put the key in the link").check();
  await laptop.clicks("Create a link");
  await laptop.restores(keyFile, "a wrong passphrase");
  await laptop.sees("the passphrase is wrong");
  await laptop.page.getByLabel("keep my key unlocked here").check();
  await laptop.restores(keyFile);
  const link = await laptop.copies("the link with its key");

  const friend = await Holder.of("friend", LOOKS.phone);
  await friend.page.goto(link);
  const soFar = await phone.hasSaved(1);
  await friend.clicks("Play video");
  await friend.playsPast(0.5);
  await friend.clicks("Jump to now");
  // This far was not yet recorded when the player began.
  assert.ok((await friend.playsPast(soFar + 6)).frames > 20);
  await friend.sees("Live");
  await friend.inspects("viewer-playing");
  await friend.page.context().close();
  return link;
}

/** Gives the file that he saves. */
async function benIsAlertedAndPlaysIt(id) {
  await ben.isRefused(() => ben.opens(`/shared/${id}`), "There is nothing here");
  // The only liberty: ten minutes are not waited for.
  await laptop.opens(`/incidents/${id}/escalation`);
  await laptop.inspects("incident-escalation");
  await laptop.presses("Start", { "Check in every": "1 s", "Extra time": "2 s" });
  await mailed(/(It is time to check in)/);
  const url = await mailed(/ana was due to check in[^]*?(http\S+)/);

  const elsewhere = await Holder.of("ben", { profile: "ben" });
  await elsewhere.signsIn(url);
  await elsewhere.sees("ana missed a check-in", "Unlock your key");
  await elsewhere.inspects("shared-needs-key");
  await elsewhere.unlocks(ben.phrase);
  await elsewhere.playsPast(0.5);
  await elsewhere.sees("Interrupted");
  await elsewhere.inspects("shared-playing");
  await elsewhere.steers({ playbackRate: 8 });
  const { time } = await eventually("the end", async () => (await elsewhere.watches()).ended && elsewhere.watches());

  const saved = await elsewhere.saves("Save video");
  const { codecs, seconds } = ffprobe(saved);
  assert.deepEqual([codecs, saved.endsWith(".webm")], [["opus", "vp8"], true]);
  assert.ok(seconds > 15 && Math.abs(seconds - time) < 1, `saved ${seconds} s, and played ${time} s`);
  
  await elsewhere.sees(`${PLACE.latitude}, ${PLACE.longitude}`);
  await elsewhere.page.context().close();
  assert.deepEqual(pushes.map(({ type, data }) => [type, data.recipients]), [["escalation.reminder", ["ana"]], ["escalation.fired", ["ben"]]]);
  await laptop.page.reload();
  await laptop.inspects("incident-escalated");
  return readFileSync(saved);
}

/** It opens with no network, and starts another recording with none. Gives the whole video, and that one's ID. */
async function thePhoneComesBack(id, partial) {
  
  phone = await openPhone();
  phone.page.expectsFailure = true;
  await phone.opens("/record");
  await phone.sees("Parts still to send");
  await phone.page.getByLabel("Note").check();
  await phone.page.locator("[name=media]").selectOption("audio");
  await phone.page.locator("[name=location]").selectOption("off");
  await phone.clicks("Record");
  await phone.sees("0:05");
  await phone.clicks("Stop");
  await phone.sees("Encounter");
  await phone.inspects("recorder-leftovers");
  await phone.page.reload();
  await phone.sees("Parts still to send");
  network.mend();
  await phone.sees("The whole recording is on the server");
  await phone.page.context().close();

  const [note] = (await call(anasApi, "/v1/incidents")).incidents;
  assert.deepEqual([note.status, (await streamsOf(note.id)).map((it) => it.status)], ["closed", ["complete"]]);
  assert.deepEqual((await streamsOf(id)).map((it) => [it.status, it.highest_index - it.chunk_count]), [["failed", 0], ["failed", 0]]);

  await laptop.logsInByPassword();
  await laptop.types(`contact restore ${keyFile}`, PASSPHRASE);
  const whole = readFileSync(`${laptop.home}/${(await laptop.purser(`incident download ${id}`)).stdout.match(/\S+\.webm/)[0]}`);
  assert.ok(whole.length > partial.length && whole.subarray(0, partial.length).equals(partial));
  return { whole, noteId: note.id };
}

async function anOlderIncidentIsShared(id) {
  await laptop.opens("/contacts");
  await laptop.verifies("cleo", cleo.fingerprint);
  await laptop.opens(`/incidents/${id}/sharing`);
  await laptop.clicks("Share the recording", { Contact: "cleo" });
  await laptop.sees("cleo can play the recording now");
  const byCommand = `${cleo.home}/${(await cleo.purser(`incident download ${id}`)).stdout.match(/\S+\.webm/)[0]}`;
  assert.deepEqual(ffprobe(byCommand).codecs, ["opus"]);

  await cleo.signsIn(`${scene.portal}/account/shared/${id}`);
  await cleo.clicks("Play audio");
  await cleo.restores(`${cleo.home}/key.json`);
  await cleo.playsPast(1);

  await cleo.purser("contact keygen --replace");
  await laptop.clicks("Share the recording", { Contact: "cleo" });
  await laptop.sees("their key has changed");
}

async function theGlassIsBroken(id, whole) {
  await laptop.opens(`/incidents/${id}/sharing`);
  await laptop.inspects("sharing-escrow-offered");
  await laptop.presses("Opt in for this incident");
  const admins = [];
  for (const name of ["first", "second"]) {
    const api = await addAccount(name, "admin");
    const { secret } = await call(api, "/v1/account/second-factor/totp/enroll", {});
    await call(api, "/v1/account/second-factor/totp/confirm", { code: totp(secret) });
    const admin = await Holder.of(name);
    await admin.signsIn(`${scene.dashboard}/admin/break-glass`);
    await admin.page.getByRole("textbox").first().fill(totp(secret, 1));
    await Promise.all([admin.page.waitForEvent("load"), admin.page.keyboard.press("Enter")]);
    admins.push(admin);
  }
  const [first, second] = admins;
  const ask = async () => {
    await first.presses("Request and notify the owner", { "Incident ID": id, "Reason code": "missing_person" });
    return mailed(/(http\S+veto\S+)/);
  };
  const veto = await ask();
  await laptop.page.reload();
  await laptop.inspects("sharing-escrow-asked");
  await cleo.page.goto(veto);
  await cleo.inspects("veto");
  await cleo.presses("Veto the request");
  await cleo.inspects("vetoed");

  await ask();
  await second.page.reload();
  await second.presses(`Approve ${id}`);
  await eventually("the wait to end", () => second.page.reload().then(() => second.page.getByText("Download once").count()));
  await second.inspects("dashboard-break-glass");
  const release = await second.saves(`Download once ${id}`);
  const written = host(`break-glass unwrap ${release} --escrow-key escrow.json --output released`, PASSPHRASE);
  assert.ok(readFileSync(`${scene.folder}/${written.match(/\S+\.webm/)[0]}`).equals(whole));
}

/** The browsers' profiles, as they were before the queue drained, are searched too. */
const everything = () => snapshot(server, [tap, network], `${scene.folder}/profiles`);

function nothingLeaked(places, link, whole) {
  // From the start to the last piece, which was still in the queue.
  const samples = [0.01, 0.3, 0.6, 0.99].map((part) => whole.subarray(whole.length * part).subarray(0, 24));
  const secrets = [Buffer.from(link.split("#k=")[1], "base64url"), ...samples, Buffer.from(String(PLACE.latitude)), Buffer.from(PASSPHRASE)];
  assert.deepEqual(secrets.map((it) => holders(places, it)), secrets.map(() => []));

  // The search does find what is there: the last chunk's ciphertext, in each of the three places that it has been.
  const [last] = filesUnder(scene.blobs).filter((path) => statSync(path).size > 30_000).sort((a, b) => parseInt(basename(b)) - parseInt(basename(a)));
  const found = holders(places, readFileSync(last).subarray(1000, 1024)).join();
  assert.ok(["a request", scene.blobs, "/profiles/phone/"].every((it) => found.includes(it)), found);
}

await everyoneGetsKeys();
await thePhoneIsSetUp();
const { id, link } = await sheRecordsUntilThePhoneIsTaken();
const early = everything();
const { whole, noteId } = await thePhoneComesBack(id, await benIsAlertedAndPlaysIt(id));
await anOlderIncidentIsShared(noteId);
await theGlassIsBroken(id, whole);
nothingLeaked([...early, ...everything()], link, whole);
await finish();
