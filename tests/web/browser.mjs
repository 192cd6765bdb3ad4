// Chromium, and what every page is held to: no complaint on the console, no request to another
// origin, no overflow and no finding by axe-core, at phone and desktop width and in the dark.
// With SCREENSHOTS set to a folder, a picture of each is left there.
import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import axe from "axe-core";
import { chromium } from "playwright-core";

const phone = { width: 360, height: 740 };
export const LOOKS = {
  phone: { viewport: phone, colorScheme: "light" },
  dark: { viewport: phone, colorScheme: "dark" },
  desktop: { viewport: { width: 1200, height: 800 }, colorScheme: "light" },
};

const LAUNCH = {
  executablePath: execSync("command -v chromium", { encoding: "utf8" }).trim(),
  args: [
    ...["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"],
    ...["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"],
  ],
};
export const browser = await chromium.launch(LAUNCH);
const complaints = [];

/**
 * A page in a profile of its own. While `page.expectsFailure`, requests may be refused. The pages of
 * `foreignOrigin` are not ours, and are held to nothing.
 */
export async function newPage(origins, options = {}, foreignOrigin = undefined) {
  return watch(await (await browser.newContext(options)).newPage(), origins, foreignOrigin);
}

/** The same, in a browser of its own that keeps its profile in `folder`. */
export async function newPageOnDisk(folder, origins, options) {
  return watch((await chromium.launchPersistentContext(folder, { ...LAUNCH, ...options })).pages()[0], origins);
}

function watch(page, origins, foreignOrigin) {
  page.setDefaultTimeout(60_000);
  const complain = (text) => page.url().startsWith(`${foreignOrigin}/`) || complaints.push(`${page.url()}: ${text}`);
  page.on("console", (message) => {
    const isRefusal = /^Failed to load resource/.test(message.text());
    // About a header of the foreign page, which arrives before the address changes.
    const isForeign = foreignOrigin && message.text().includes("Unrecognized feature: 'document-domain'");
    if (!(isRefusal && page.expectsFailure) && !isForeign) complain(message.text());
  });
  page.on("pageerror", (error) => complain(error.message));
  page.on("dialog", (dialog) => (dialog.message() === page.confirms ? dialog.accept() : complain(`a dialog: ${dialog.message()}`)));
  page.on("request", (request) => [...origins, foreignOrigin].includes(new URL(request.url()).origin) || complain(`a request to ${request.url()}`));
  return page;
}

export async function inspect(page, name, alsoCheck = async () => {}) {
  await page.waitForLoadState();
  assert.equal(await page.getByText(/^the page has no/).count(), 0, `${name} lacks a part that its script needs`);
  await page.evaluate(axe.source);
  const ownViewport = page.viewportSize();
  for (const [look, { viewport, colorScheme }] of Object.entries(LOOKS)) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    if (process.env.SCREENSHOTS) {
      await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${look}.png`, fullPage: true, caret: "initial" });
    }
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} overflows on ${look}`);
    // Only the colours differ in the dark.
    const options = { preload: false, ...(look === "dark" && { runOnly: ["color-contrast"] }) };
    const { violations } = await page.evaluate((options) => window.axe.run(options), options);
    assert.deepEqual(violations.map((it) => `${it.id}: ${it.nodes[0].html}`), [], `${name} on ${look}`);
    await alsoCheck(viewport, look);
  }
  await page.setViewportSize(ownViewport);
}

export async function finish() {
  assert.deepEqual(complaints, []);
  await browser.close();
}
