// Drives the viewer's page in Chromium. tests/it/viewer.rs sets the scene, and passes it as JSON.
// With SCREENSHOTS set to a folder, it also leaves a picture of each state there.
import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { readFileSync } from "node:fs";
import axe from "axe-core";
import { chromium } from "playwright-core";

const { origin, session, markup, hostile, others } = JSON.parse(readFileSync(0, "utf8"));
const browser = await chromium.launch({
  executablePath: execSync("command -v chromium", { encoding: "utf8" }).trim(),
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"],
});
const phone = { viewport: { width: 360, height: 740 }, timezoneId: "Asia/Tokyo", locale: "en-GB" };
const desktop = { viewport: { width: 1100, height: 900 } };
const complaints = [];

async function open(url, options) {
  const page = await (await browser.newContext(options)).newPage();
  // The browser itself remarks on each 404 and each request made while offline.
  page.on("console", (message) => /^Failed to load resource/.test(message.text()) || complaints.push(message.text()));
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("dialog", (dialog) => complaints.push(`a dialog: ${dialog.message()}`));
  page.on("request", (request) => request.url().startsWith(origin) || complaints.push(`a request to ${request.url()}`));
  await page.goto(url);
  return page;
}

async function post(path, body) {
  const response = await fetch(origin + path, { method: "POST", headers: { authorization: `Bearer ${session}` }, body: JSON.stringify(body) });
  assert.ok(response.ok, await response.text());
}

for (const [name, url] of Object.entries({ hostile: hostile.url, ...others })) {
  for (const [size, options] of Object.entries({ phone, dark: { ...phone, colorScheme: "dark" }, desktop })) {
    const page = await open(url, options);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} overflows on ${size}`);
    const advice = await page.locator(".advice").boundingBox();
    assert.ok(advice.y + advice.height < options.viewport.height, `${name} hides the advice on ${size}`);
    await page.evaluate(axe.source);
    const findings = await page.evaluate(async () => (await window.axe.run({ preload: false })).violations.map((it) => it.id));
    assert.deepEqual(findings, [], `${name} on ${size}`);
    if (process.env.SCREENSHOTS) {
      await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${size}.png`, fullPage: true, caret: "initial" });
    }
    await page.context().close();
  }
}

const plain = await open(hostile.url, { ...phone, javaScriptEnabled: false });
assert.match(await plain.locator("time").textContent(), /UTC$/);
assert.match(await plain.content(), /http-equiv="refresh"/);

const page = await open(hostile.url, phone);
const labelsAreText = async (on) => {
  assert.deepEqual(await on.locator(".label").allTextContents(), [markup, markup, markup]);
  assert.equal(await on.locator("main img, main script").count(), 0);
};
await labelsAreText(plain);
await labelsAreText(page);
assert.doesNotMatch(await page.locator("time").textContent(), /UTC/);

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

assert.deepEqual(complaints, []);
await browser.close();
