// Drives the viewer's page in Chromium. tests/it/viewer.rs sets the scene, and passes it as JSON.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { finish, inspect, LOOKS, newPage } from "./browser.mjs";

const { origin, session, markup, hostile, others } = JSON.parse(readFileSync(0, "utf8"));
const phone = { ...LOOKS.phone, timezoneId: "Asia/Tokyo", locale: "en-GB" };

async function open(url, options) {
  const page = await newPage([origin], options);
  // The browser itself remarks on each 404 and each request made while offline.
  page.expectsFailure = true;
  await page.goto(url);
  return page;
}

async function post(path, body) {
  const response = await fetch(origin + path, { method: "POST", headers: { authorization: `Bearer ${session}` }, body: JSON.stringify(body) });
  assert.ok(response.ok, await response.text());
}

for (const [name, url] of Object.entries({ hostile: hostile.url, ...others })) {
  const page = await open(url, phone);
  await inspect(page, name, async (viewport, look) => {
    const advice = await page.locator(".advice").boundingBox();
    assert.ok(advice.y + advice.height < viewport.height, `${name} hides the advice on ${look}`);
  });
  await page.context().close();
}

const plain = await open(hostile.url, { ...phone, javaScriptEnabled: false });
assert.match(await plain.locator("time").first().textContent(), /UTC$/);
assert.match(await plain.content(), /http-equiv="refresh"/);

const page = await open(hostile.url, phone);
const labelsAreText = async (on) => {
  assert.deepEqual(await on.locator("bdi.label").allTextContents(), ["Someone", markup, markup, markup]);
  assert.equal(await on.locator("main img, main script").count(), 0);
};
await labelsAreText(plain);
await labelsAreText(page);
assert.doesNotMatch(await page.locator("time").first().textContent(), /UTC/);

const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("link", { name: "Download" }).click()]);
assert.equal(readFileSync(await download.path()).subarray(0, 2).toString(), "PK");

await page.locator("#map").focus();
await post(`/v1/incidents/${hostile.incident_id}/checkins`, { device_battery_percent: 7, device_network: markup, latitude: 1, longitude: 2 });
await page.getByText("7%, low").waitFor();
await labelsAreText(page);
assert.equal(await page.evaluate(() => document.activeElement.id), "map");

await page.context().setOffline(true);
await page.locator("#offline").waitFor();
assert.ok(await page.getByText("1.00000, 2.00000").isVisible());
await page.context().setOffline(false);
await page.locator("#offline").waitFor({ state: "hidden" });

await post(`/v1/incident-tokens/${hostile.token_id}/revoke`, {});
await page.getByText("This link does not work").waitFor();

await finish();
