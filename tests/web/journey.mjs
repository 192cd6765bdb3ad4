// From an empty server to a contact playing an alert, at phone size and through the pages alone.
// tests/it/safety/journeys.rs sets the scene, which says whether the passkeys have a PRF.
import assert from "node:assert/strict";
import { parsePhrase, secretsOf } from "../../static/crypto/phrase.js";
import { openBox } from "../../static/crypto/secret_box.js";
import { finish } from "./browser.mjs";
import { holders, snapshot } from "./leaks.mjs";
import { Newcomer } from "./newcomers.mjs";
import { mailed, PASSKEY, PASSWORD, scene } from "./people.mjs";
import { raiseCurtain } from "./stage.mjs";

const { hasPrf } = scene;
const PLACE = { latitude: 48.20817, longitude: 16.37382 };
// The server's own default decides who needs a second factor.
delete scene.environment.PURSER_SECOND_FACTOR__REQUIRED_FOR;
const { tap, server } = await raiseCurtain({ PURSER_BOOTSTRAP_SECRET: "open sesame, and be quick" });
const [operator, ana, ben] = [await Newcomer.onPhone("operator"), await Newcomer.onPhone("ana", { geolocation: PLACE }), await Newcomer.onPhone("ben", { timezoneId: "Asia/Kolkata" })];
for (const person of [operator, ana, ben]) await person.plugIn({ ...PASSKEY, hasPrf });
Object.assign(ana, hasPrf && { inspectsAs: "owner" });
Object.assign(ben, hasPrf && { inspectsAs: "contact" });
const measured = {};

function count(what, person, limit) {
  measured[what] = { screens: person.screens.size, taps: person.taps };
  assert.ok(Object.entries(limit).every(([name, most]) => measured[what][name] <= most), JSON.stringify(measured));
  Object.assign(person, { screens: new Set(), taps: 0, inspectsAs: undefined });
}

async function theOperatorInvitesAna() {
  await operator.followsLink(`${scene.dashboard}/admin`);
  await operator.touches("Create the admin", { "Bootstrap secret": "open sesame, and be quick", Username: "admin", Password: PASSWORD });
  await operator.touches("Add a passkey");
  await operator.touches("Continue");
  await operator.touches("Invite someone");
  await operator.touches("Add the account", { Username: "ana" });
  await operator.touches("Copy Link");
  await operator.sees("Copied");
  count("operator", operator, {});
  return operator.page.evaluate(() => navigator.clipboard.readText());
}

async function bothSetUp(invitation) {
  await ana.starts(invitation, "Ana");
  const link = await ana.invites();
  assert.equal(link, await ana.page.locator("[data-made] code").textContent());
  if (hasPrf) await ana.inspects("owner-invited");
  // A chat app may take the full stop after a link for part of it.
  await ben.joins(`${link}.`, "Ben");
  await ben.sees("You are now Ana’s trusted contact");
  count("contact's set-up", ben, { screens: 4 });

  await ana.sees("Ben is now your contact");
  await ana.touches("Continue");
  await ana.touches("Allow the microphone");
  await ana.touches("Start the practice");
  await ana.sees("your key decrypts it", "A practice email is on its way to Ben, who can play the recording");
  assert.equal(await ana.page.locator("[data-problems]").isVisible(), false);
  if (hasPrf) await ana.inspects("owner-practised");
  await ana.touches("Finish and open the recorder");
  await ana.sees("Alerts 1 contact immediately.");
  count("owner's set-up", ana, { screens: 6 });
  return link;
}

async function theRecorderHoldsNoKey() {
  const kept = await ana.page.evaluate(async () => {
    const keys = await (await import("/static/shared/storage.js")).all("keys");
    return { privateKeys: keys.filter((it) => it.privateKey).length, listKeys: keys.map((it) => it.listKey.extractable), inTab: sessionStorage.length };
  });
  assert.deepEqual(kept, { privateKeys: 0, listKeys: [false], inTab: 0 });
  assert.ok(!(await ana.page.context().cookies()).some(({ name }) => name.endsWith("session")));
}

async function benPlaysThePractice() {
  await ben.followsLink(await mailed(/THIS IS A PRACTICE[^]*?(http\S+)/));
  await ben.sees("Ana is testing their alerts");
  await ben.playsPast(1);
  count("alert to playing, in the contact's own browser", ben, { taps: 3 });
}

/** Gives the alert's link. */
async function anaRaisesAnAlert() {
  await ana.touches("Record");
  await ana.hasSaved(1);
  assert.equal(await ana.page.getByText(/alert/i).filter({ visible: true }).count(), 0, "the phone shows whoever takes it that help was called");
  count("recording", ana, { taps: 1 });
  return mailed(/Ana raised an alert at \d\d:\d\d IST[^]*?(http\S+)[^]*You can play the recording in any browser/);
}

/** The browser forgets everything but the passkey, as if the passkey had synced to another one. */
async function benSignsInWithHisPasskey(url) {
  await ben.page.evaluate(() => sessionStorage.clear());
  await ben.page.goto("about:blank");
  await ben.devtools.send("Storage.clearDataForOrigin", { origin: scene.portal, storageTypes: "all" });
  await ben.page.context().clearCookies();
  await ben.followsLink(url);
  await ben.touches("Sign in with a passkey");
  await ben.sees("Ana raised an alert");
  if (!hasPrf) {
    await ben.sees("This recording is encrypted.");
    assert.equal(await ben.page.getByText("Unlock with my passkey").isVisible(), false);
    await ben.unlocks(ben.phrase);
    ben.taps++;
  }
  await ben.playsPast(1);
  count("alert to playing, in a new browser with the passkey", ben, { taps: 3 });
  return (await ben.page.evaluate(() => sessionStorage.getItem("unlock-secrets"))).split(" ").map((it) => Buffer.from(it, "base64url"));
}

async function benUsesHisMailAppsBrowser(url) {
  const inMailApp = await Newcomer.onPhone("ben");
  const numbered = ben.phrase.split(" ").map((word, at) => `${at + 1}. ${word.toUpperCase()}`).join("\n");
  await inMailApp.signsInByPhrase(numbered, url);
  await inMailApp.playsPast(1);
  await inMailApp.sees(`${PLACE.latitude}, ${PLACE.longitude}`);
  count("alert to playing, in a new browser with the phrase", inMailApp, { taps: 3 });
  if (hasPrf) await inMailApp.inspects("contact-alert");
  return inMailApp;
}

/** Works out from a phrase everything that it protects, as a browser would. */
async function secretsBehind(phrase, signedIn) {
  const entropy = await parsePhrase(phrase);
  const { unlock, signIn } = await secretsOf(entropy);
  const { sealed_keys: sealed } = await signedIn.page.evaluate(async () => (await fetch("/v1/account/sealed-keys")).json());
  assert.equal(sealed.length, hasPrf ? 2 : 1);
  const [{ public_key, ciphertext }] = sealed;
  const open = (secret) => openBox(secret, `PurserSealedKey:v1\npublic_key=${public_key}\n`, ciphertext);
  assert.equal(await open(signIn), undefined, "the sign-in secret, which the server sees, decrypts the key");
  const words = phrase.split(" ").slice(0, 4);
  return { signIn, ciphertext, secrets: [entropy, unlock, await open(unlock), ...[" ", "+", "%20", '","'].map((it) => words.join(it))] };
}

async function nothingThatDecryptsReachedTheServer(link, bensTabSecrets, signedInBen) {
  const fetchFromServer = fetch;
  globalThis.fetch = (path) => fetchFromServer(scene.portal + path);
  const anaElsewhere = await Newcomer.onPhone("ana");
  await anaElsewhere.signsInByPhrase(ana.phrase);
  const [hers, his] = [await secretsBehind(ana.phrase, anaElsewhere), await secretsBehind(ben.phrase, signedInBen)];
  const linkSecret = link.match(/secret=([\w-]+)/)[1];
  const secrets = [...hers.secrets, ...his.secrets, ...bensTabSecrets, linkSecret, Buffer.from(linkSecret, "base64url"), String(PLACE.latitude)];
  const places = snapshot(server, [tap]);
  assert.deepEqual(secrets.map((it) => holders(places, it)), secrets.map(() => []));

  // The search does find what is there. The server sees the sign-in secret and the token, but stores neither.
  assert.deepEqual([his.signIn, link.split("token=")[1]].map((it) => holders(places, it)), [["a request"], ["a request"]]);
  assert.ok(holders(places, his.ciphertext).some((it) => it.startsWith(scene.environment.PURSER_DATA_DIR)));
}

const link = await bothSetUp(await theOperatorInvitesAna());
await theRecorderHoldsNoKey();
await benPlaysThePractice();
const alert = await anaRaisesAnAlert();
await nothingThatDecryptsReachedTheServer(link, await benSignsInWithHisPasskey(alert), await benUsesHisMailAppsBrowser(alert));
console.log(`measured: ${JSON.stringify(measured)}`);
await finish();
