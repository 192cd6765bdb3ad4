// WebKitGTK plays Chromium's recordings. Its own recorder is too unreliable to test here.
// tests/it/safety/other_browsers.rs sets the scene.
import assert from "node:assert/strict";
import { finish, newPage } from "./browser.mjs";
import { scene } from "./people.mjs";
import { addAccount, ffprobe, Holder, raiseCurtain } from "./stage.mjs";
import { refusingProxy, Tab } from "./tab.mjs";
import { launchWebKit } from "./webkit.mjs";

await raiseCurtain();
const api = await addAccount("ana");
const ana = await Holder.of("ana");
await ana.logsInByPassword();
await ana.purser("contact keygen");
const webKit = new Tab("WebKit", await launchWebKit(await refusingProxy(), scene.folder));
const chromium = new Tab("Chromium", await newPage([scene.portal]));

async function webKitPlaysInFull(kind) {
  const id = await chromium.startsRecording(api, kind);
  await chromium.hasSaved(4);
  await chromium.stopsRecording();
  const link = (await ana.purser(`incident link ${id} --with-key`)).stdout.trim();
  await ana.page.goto(link);
  const { seconds } = ffprobe(await ana.saves(`Save ${kind}`));
  assert.ok(seconds > 2, `Chromium recorded ${seconds} s`);
  await webKit.plays(link, kind, 2);
  await webKit.streamsToTheEnd(seconds);
}

try {
  await webKitPlaysInFull("video");
  await webKitPlaysInFull("audio");
} finally {
  await webKit.page.close();
}
await finish();
