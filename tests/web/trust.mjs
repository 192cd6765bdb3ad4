// A server that lies about contacts' keys, and an owner who changes phones.
// tests/it/safety/journeys.rs sets the scene.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { generateKey, importKey } from "../../static/crypto/key_pair.js";
import { unwrap } from "../../static/crypto/wrapping.js";
import { finish } from "./browser.mjs";
import { Newcomer } from "./newcomers.mjs";
import { PASSKEY, scene } from "./people.mjs";
import { addAccount, call, PASSPHRASE, raiseCurtain } from "./stage.mjs";

await raiseCurtain();
const spy = await importKey(await generateKey());
const api = await addAccount("ana");
const [phone, ben] = [await Newcomer.onPhone("ana"), await Newcomer.onPhone("ben")];

/** Changes the database behind the server's back, as its operator could. */
function sql(statement, ...values) {
  const program = "import json, sqlite3, sys\nwith sqlite3.connect(sys.argv[1], timeout=30) as db: print(json.dumps(db.execute(sys.argv[2], sys.argv[3:]).fetchall()))";
  return JSON.parse(execFileSync("python3", ["-c", program, `${scene.environment.PURSER_DATA_DIR}/purser.db`, statement, ...values]));
}

const bensKey = () => sql("SELECT public_key FROM public_keys WHERE recipient_id IS NOT NULL")[0][0];
const setBensKey = (key) => sql("UPDATE public_keys SET public_key = ? WHERE recipient_id IS NOT NULL", key);
const storedList = () => sql("SELECT content FROM verified_lists")[0][0];
const setList = (content) => sql("UPDATE verified_lists SET content = ?", content);

/** Records an Emergency, and gives its ID and how many keys were wrapped for contacts. None opens for the spy. */
async function records(device) {
  await device.opens("/record");
  await device.touches("Record");
  await device.hasSaved(1);
  await device.touches("Stop");
  await device.sees("The whole recording is on the server");
  const [{ id }] = (await call(api, "/v1/incidents")).incidents;
  const { wrapped_keys: wrapped } = await call(api, `/v1/incidents/${id}/wrapped-keys`);
  assert.deepEqual(await Promise.all(wrapped.map((it) => unwrap(spy, id, it))), wrapped.map(() => undefined));
  return { id, forContacts: wrapped.filter((it) => it.grant_id).length };
}

async function benPlays(id) {
  await ben.opens(`/shared/${id}`);
  await ben.playsPast(0.5);
}

async function showsContacts(browser, ...texts) {
  await browser.opens("/contacts");
  await browser.sees(...texts);
}

async function newBrowser() {
  const browser = await Newcomer.onPhone("ana");
  await browser.signsIn();
  await browser.touches("Unlock my key to check Ben");
  await browser.unlocks(phone.phrase);
  await browser.page.locator("#unlock").waitFor({ state: "hidden" });
  return browser;
}

/** The recorder is set up before there is any contact. Gives the link. */
async function anaSetsUpAndInvites() {
  await phone.signsIn(`${scene.portal}/account/safety`);
  await phone.touches("Set up Safety");
  await phone.touches("Continue", { "Your name": "Ana" });
  await phone.readsPhrase();
  const written = phone.phrase;
  await phone.page.evaluate(() => sessionStorage.clear());
  await phone.page.reload();
  await phone.savesPhrase();
  assert.equal(phone.phrase, written, "the words changed after they were written down");
  await phone.touches("Go on without reminders");
  const link = await phone.invites();
  await phone.touches("Go on without waiting");
  await phone.page.getByLabel("Include my location").uncheck();
  await phone.touches("Allow the microphone");
  await phone.touches("Start the practice");
  await phone.sees("Nobody was alerted");
  await phone.touches("Finish and open the recorder");
  await phone.sees("Alerts nobody.");
  await phone.page.goto("about:blank");
  return link;
}

async function aLinkThatWasCutShortIsRefused(link) {
  for (const [cut, reason] of [[link.slice(0, -5), "ask for a new one"], [link.split("&")[0], "this link is incomplete"]]) {
    await ben.page.goto("about:blank");
    await ben.isRefused(() => ben.page.goto(cut), reason);
  }
  await ben.page.goto("about:blank");
}

async function aKeySwappedOnItsWayInIsCaught() {
  const real = bensKey();
  setBensKey(spy.publicKey);
  const laptop = await newBrowser();
  await laptop.sees("is not the one that the link vouches for", "Not verified");
  await laptop.inspects("contacts-forged");
  assert.equal((await records(phone)).forContacts, 0);
  await phone.sees("failed its check", "cannot play this recording");

  // The signed-out recorder checks the real key by itself, and so does the command line.
  await laptop.opens("/safety/key");
  const keyFile = await laptop.savesKeyFile();
  setBensKey(real);
  await benPlays((await records(phone)).id);
  await laptop.logsInByPassword();
  await laptop.types(`contact restore ${keyFile}`, PASSPHRASE);
  assert.match((await laptop.purser("contact list")).stdout, /ben-\w+ +active +verified/);
  return laptop;
}

async function aKeySwappedLaterIsCaught(laptop) {
  await showsContacts(laptop, /^Verified$/);
  const real = bensKey();
  setBensKey(spy.publicKey);
  await showsContacts(laptop, "lists a different key for them");
  await (await newBrowser()).sees("lists a different key for them");
  const { id } = await records(phone);
  setBensKey(real);
  await benPlays(id);
}

async function anEditedListIsCaught(laptop, olderList) {
  const [real, realKey] = [storedList(), bensKey()];
  setBensKey(spy.publicKey);
  setList(real.replace(realKey, spy.publicKey));
  await (await newBrowser()).sees("was altered or rolled back", "Not verified");
  await records(phone);
  await phone.sees("failed its check");
  setBensKey(realKey);

  for (const tamper of [() => setList(olderList), () => sql("DELETE FROM verified_lists")]) {
    tamper();
    await showsContacts(laptop, "was altered or rolled back", /^Verified$/);
      }
  assert.match((await laptop.purser("contact list")).stderr, /altered or rolled back/);
  await laptop.inspects("contacts-tampered");
  await laptop.presses("Replace it with this browser’s list");
  await laptop.sees("The server now has this browser’s list", /^Verified$/);
  assert.equal(await laptop.page.getByText("was altered or rolled back").isVisible(), false);
}

async function aKeySwappedForHerOwnIsNeverUsed() {
  const own = "contact_id IS NULL AND owner_id = (SELECT id FROM accounts WHERE username = 'ana')";
  const [[real]] = sql(`SELECT public_key FROM public_keys WHERE ${own}`);
  sql(`UPDATE public_keys SET public_key = ? WHERE ${own}`, spy.publicKey);
  const browser = await Newcomer.onPhone("ana");
  await browser.signsIn(`${scene.portal}/account/safety/device`);
  await browser.touches("Set up this device");
  await browser.unlocks(phone.phrase);
  await browser.sees("is not the one that this needs");
  await browser.opens("/safety/key");
  await browser.sees("no longer the one on your account");
  sql(`UPDATE public_keys SET public_key = ? WHERE ${own}`, real);
}

/** Ben loses a phone that has his passkey, his session and his unlocked key. */
async function aLostPhoneIsCutOffInOneAction(id) {
  const replacement = await Newcomer.onPhone("ben");
  await replacement.signsInByPhrase(ben.phrase, `${scene.portal}/account/shared/${id}`);
  await replacement.presses("Devices");
  await replacement.sees("also removes the passkey");
  await replacement.inspects("devices");
  await replacement.confirms("I lost this device Chrome on Linux");
  await ben.opens(`/shared/${id}`);
  await ben.isRefused(() => ben.presses("Sign in with a passkey"), /passkey is not|not registered|unknown/);
  await replacement.opens(`/shared/${id}`);
  await replacement.playsPast(0.5);
}

async function contactsFollowHerToANewPhone() {
  const next = await Newcomer.onPhone("ana");
  await next.signsIn(`${scene.portal}/account/safety/setup`);
  await next.unlocks(phone.phrase);
  await next.touches("Go on without reminders");
  await next.touches("Allow the microphone");
  await next.touches("Finish and open the recorder");
  await next.sees("Alerts 1 contact immediately.");
  const { id, forContacts } = await records(next);
  assert.equal(forContacts, 1);
  await benPlays(id);

  await next.signsIn(`${scene.portal}/account/devices`);
  await Promise.all([next.page.waitForEvent("load"), next.page.locator("li", { hasText: "Records" }).getByRole("button").first().click()]);
  await next.presses("Remove this device");
  phone.page.expectsFailure = true;
  await phone.opens("/record");
  await phone.sees("this device was removed", "May alert nobody.");
  return id;
}

/** The server pretends to remove Ben, and goes on alerting him. */
async function aRemovalThatTheServerIgnoresStillEndsTheTrust(laptop) {
  await showsContacts(laptop, /^Verified$/);
  await laptop.page.route("**/revoke", (route) => route.fulfill({ status: 303, headers: { location: "/account/contacts" } }));
  laptop.page.confirms = "Remove Ben? They will not be alerted, and lose access to what you shared.";
  await laptop.presses("Remove Ben");
  await laptop.sees("Not verified");
  await (await newBrowser()).sees("Not verified");
}

const link = await anaSetsUpAndInvites();
await aLinkThatWasCutShortIsRefused(link);
await ben.plugIn({ ...PASSKEY, hasPrf: true });
await ben.joins(link, "Ben");
await ben.page.goto("about:blank");
await ben.isRefused(() => ben.page.goto(link), "This link does not work");
await ben.presses("Finish setting up");
await ben.sees("You are now Ana’s trusted contact");
const olderList = storedList();
const laptop = await aKeySwappedOnItsWayInIsCaught();
await aKeySwappedLaterIsCaught(laptop);
await anEditedListIsCaught(laptop, olderList);
await aKeySwappedForHerOwnIsNeverUsed();
await aLostPhoneIsCutOffInOneAction(await contactsFollowHerToANewPhone());
await aRemovalThatTheServerIgnoresStillEndsTheTrust(await newBrowser());
await finish();
