// Chromium and Firefox play each other's recordings, and the player copes with what Firefox drops.
// tests/it/safety/other_browsers.rs sets the scene.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { finish, newPage } from "./browser.mjs";
import { launchFirefox } from "./firefox.mjs";
import { scene } from "./people.mjs";
import { addAccount, ffmpeg, ffprobe, Holder, raiseCurtain } from "./stage.mjs";
import { refusingProxy, Tab } from "./tab.mjs";
import { openUpload } from "./upload.mjs";

/** Longer than the interval between Firefox's key frames. */
const RECORDING_S = 10;
const SOURCES = "-f lavfi -i testsrc2=160x120:10 -f lavfi -i sine -b:v 60k -b:a 16k -c:v libvpx -c:a libopus -live 1 -cluster_time_limit 1000";

await raiseCurtain();
const api = await addAccount("ana");
const ana = await Holder.of("ana");
await ana.logsInByPassword();
await ana.purser("contact keygen");
const firefox = await launchFirefox(await refusingProxy());
const errors = [];

const inChromium = async () => new Tab("Chromium", await newPage([scene.portal]));

/** Each tab has its own window, because Firefox delays playback in a hidden tab. */
async function inFirefox() {
  const page = await (await firefox.createBrowserContext()).newPage({ type: "window" });
  page.on("pageerror", (error) => errors.push(error.message));
  return new Tab("Firefox", page);
}

const [chromiumViewer, firefoxViewer] = [await inChromium(), await inFirefox()];

async function record(openTab, kind, viewer) {
  const recorder = await openTab();
  const id = await recorder.startsRecording(api, kind);
  const link = (await ana.purser(`incident link ${id} --with-key --live`)).stdout.trim();
  return { recorder, viewer, kind, link };
}

async function lengthOf({ link, kind }) {
  await ana.page.goto(link);
  return ffprobe(await ana.saves(`Save ${kind}`)).seconds;
}

async function eachPlaysTheOthersRecordingLiveAndInFull(kind) {
  const recordings = [await record(inFirefox, kind, chromiumViewer), await record(inChromium, kind, firefoxViewer)];
  await Promise.all(recordings.map(async ({ recorder, viewer, link }) => {
    await viewer.plays(link, kind, 2);
    await viewer.playsPast(2);
    await viewer.sees("Live");
    await recorder.hasSaved(RECORDING_S);
    await recorder.stopsRecording();
    await recorder.page.close();
  }));
  for (const recording of recordings) {
    const seconds = await lengthOf(recording);
    assert.ok(seconds > RECORDING_S / 2, `${recording.recorder.name} recorded ${seconds} s`);
    const { width } = await recording.viewer.streamsToTheEnd(seconds);
    assert.equal(width > 0, kind === "video");
  }
}

/** Key frames are ten seconds apart, and the gap ends six seconds before one. */
async function soundResumesAfterAGapBeforeThePictureDoes(viewer) {
  const { uploadRange, link } = await openUpload(api, "sparse.webm", 50);
  await uploadRange(1, 1);
  await uploadRange(3, 50);
  await viewer.plays(link, "video");
  const { played, gaps, isFile } = await viewer.playsPast(11);
  assert.ok(!isFile && played.at(-1)[0] < 6, JSON.stringify(played));
  assert.equal(gaps[0], "0:02 to 0:04 never reached the server (chunk 2).");
  assert.deepEqual(gaps.slice(1).filter((it) => !it.includes("not finished")), []);
}

async function aSeekFindsItsKeyFrame(viewer) {
  await viewer.steers({ playbackRate: 1, currentTime: 88 });
  const { played, buffered, isFile } = await viewer.playsPast(88.5);
  assert.ok(!isFile && Math.abs(played.at(-1)[0] - 88) < 0.5 && buffered[0][0] > 40, JSON.stringify({ played, buffered }));
}

/** A cluster holds at most 32 seconds, so Firefox drops the video from then until the next key frame. */
async function firefoxFallsBackToAFileIfItDropsVideo(keyFrameInterval) {
  const file = `key-frames-${keyFrameInterval}.webm`;
  ffmpeg(`${SOURCES} -t 44 -g ${keyFrameInterval * 10} -keyint_min ${keyFrameInterval * 10} ${file}`);
  const { uploadRange, complete, link } = await openUpload(api, file, 22);
  await uploadRange(1, 22);
  await complete();
  await firefoxViewer.plays(link, "video", 8);
  const { isFile, gaps, played } = await firefoxViewer.reaches("the end", ({ ended, time }) => ended && time > 43.5);
  assert.ok(isFile && !gaps.length && played.at(-1)[0] < 33.5, JSON.stringify({ isFile, gaps, played }));
  return link;
}

/** As when a locked phone goes on with sound alone. A stream stalls without a picture, but a file does not. */
async function aStalledLiveStreamContinuesAsAFileThatGrows() {
  ffmpeg(`${SOURCES} -t 200 -vf trim=end=1 sound-alone.webm`);
  const { upload, uploadRange, link } = await openUpload(api, "sound-alone.webm", 100);
  let count = 10;
  await uploadRange(1, count);
  await chromiumViewer.plays(link, "video", 16);
  while (!(await chromiumViewer.watches()).isFile) {
    assert.ok(count < 80, "it never fell back");
    await upload(++count);
    await sleep(1000);
  }
  await uploadRange(count + 1, count + 5);
  await chromiumViewer.playsPast(2 * count + 4);
}

async function aRefusedAutoplayLeavesTheControls(link) {
  await firefoxViewer.opens(link);
  await firefoxViewer.page.evaluate(() => {
    HTMLMediaElement.prototype.play = () => Promise.reject(new DOMException("refused", "NotAllowedError"));
    document.querySelector("[data-play]").click();
  });
  assert.ok((await firefoxViewer.reaches("its first frame", ({ readyState }) => readyState >= 2)).paused);
}

async function webKitPrefersMp4() {
  const typesFor = (vendor) => chromiumViewer.page.evaluate(async (vendor) => {
    Object.defineProperty(navigator, "vendor", { value: vendor, configurable: true });
    return ["audio", "video"].map((await import("/static/recorder/formats.js")).recordingType);
  }, vendor);
  assert.deepEqual(await typesFor("Apple Computer, Inc."), ["audio/mp4", "video/mp4"]);
  assert.deepEqual(await typesFor("Google Inc."), ["audio/webm;codecs=opus", "video/webm;codecs=vp8,opus"]);
}

await eachPlaysTheOthersRecordingLiveAndInFull("video");
await eachPlaysTheOthersRecordingLiveAndInFull("audio");
ffmpeg(`${SOURCES} -t 100 -g 100 -keyint_min 100 sparse.webm`);
await Promise.all([chromiumViewer, firefoxViewer].map(async (viewer) => {
  await soundResumesAfterAGapBeforeThePictureDoes(viewer);
  await aSeekFindsItsKeyFrame(viewer);
}));
const [link] = await Promise.all([
  firefoxFallsBackToAFileIfItDropsVideo(40).then(() => firefoxFallsBackToAFileIfItDropsVideo(100)),
  aStalledLiveStreamContinuesAsAFileThatGrows(),
]);
await aRefusedAutoplayLeavesTheControls(link);
await webKitPrefersMp4();
assert.deepEqual(errors, []);
await firefox.close();
await finish();
