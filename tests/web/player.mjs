// What else the player must take: the command line's recordings in other formats, gaps, and an hour.
// tests/it/playing.rs sets the scene.
import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { finish } from "./browser.mjs";
import { scene } from "./people.mjs";
import { addAccount, call, eventually, ffmpeg, ffprobe, Holder, raiseCurtain } from "./stage.mjs";
import { openUpload } from "./upload.mjs";

const { tap } = await raiseCurtain();
const api = await addAccount("ana");
const ana = await Holder.of("ana", { timezoneId: "Asia/Kolkata" });
await ana.logsInByPassword();
await ana.purser("contact keygen");
const SOURCES = "-f lavfi -i testsrc2=160x120:10 -f lavfi -i sine -t 20 -g 20 -b:v 60k -b:a 16k";
ffmpeg(`${SOURCES} -c:v libvpx -c:a libopus -live 1 -cluster_time_limit 2000 short.webm`);

/** Opens a link to it that has the key, and is not live. */
async function recordAndOpen(file, flags) {
  const id = (await ana.purser(`incident record ${scene.folder}/${file} ${flags}`)).stdout.trim();
  const link = (await ana.purser(`incident link ${id} --with-key`)).stdout.trim();
  await ana.page.goto(link);
  return link;
}

async function otherFormatsPlayAndSaveAsTheyWere() {
  ffmpeg(`${SOURCES} -c:v libx264 -pix_fmt yuv420p -c:a aac -movflags frag_keyframe+empty_moov+default_base_moof phone.mp4`);
  ffmpeg("-f lavfi -i sine -t 5 plain.wav");
  let link;
  for (const [file, kind] of [["phone.mp4", "video"], ["plain.wav", "audio"]]) {
    link = await recordAndOpen(file, `--media-type ${kind} --chunk-size 20KB`);
    await ana.clicks(`Play ${kind}`);
    await ana.playsPast(1);
    const saved = await ana.saves(`Save ${kind}`);
    assert.ok(saved.endsWith(file.slice(-4)) && readFileSync(saved).equals(readFileSync(`${scene.folder}/${file}`)));
  }
  const [address] = link.split("#");
  for (const [key, words] of [["A".repeat(43), "does not open with this key"], ["short", "cut short"]]) {
    await ana.page.goto(`${address}#k=${key}`);
    await ana.clicks("Play audio");
    await ana.sees(words);
  }
  await ana.page.goto(address);
  await ana.sees("this link has no key");
  assert.equal(await ana.page.getByRole("button", { name: "Play" }).count(), 0);
}

async function gapsAreShownAndSteppedOver(file) {
  const { upload, link, tokenId } = await openUpload(api, file, 10);
  for (const index of [1, 2, 5, 6, 8, 9, 10]) await upload(index);
  // As a server would that moved a chunk, hash and all.
  await upload(7, 6);

  await ana.page.goto(link);
  await ana.clicks("Play video");
  await ana.sees("0:04 to 0:08 never reached the server (chunks 3 to 4)", "0:12 to 0:14 is damaged, altered or for another key (chunk 7)");
  await ana.steers({ playbackRate: 4 });
  await ana.playsPast(18);
  await ana.inspects("viewer-gaps");
  await ana.sees("Interrupted");
  const saved = await ana.saves("Save video");
  assert.ok(ffprobe(saved).seconds > 2);
  assert.ok(saved.endsWith(`/1970-01-01_0530_video.${file.split(".")[1]}`), saved);

  await upload(4);
  await ana.sees("0:04 to 0:06 never reached the server (chunk 3)");
  ana.page.expectsFailure = true;
  await call(api, `/v1/incident-tokens/${tokenId}/revoke`, {});
  await ana.page.getByRole("heading", { name: "This link does not work" }).waitFor();
}

/** As when a busy phone drops frames, or a locked one goes on with sound alone. */
async function aHoleInThePictureDoesNotStopIt() {
  const holes = "select=not(between(t\\,1.65\\,1.99)+between(t\\,14\\,17.99)) -fps_mode vfr -force_key_frames expr:eq(mod(t,2),0)";
  ffmpeg(`${SOURCES} -vf ${holes} -c:v libvpx -c:a libopus -live 1 -cluster_size_limit 1 holes.webm`);
  await recordAndOpen("holes.webm", "--media-type video --chunk-size 20KB");
  await ana.clicks("Play video");
  await ana.playsPast(0.1);
  await ana.steers({ playbackRate: 3 });
  await ana.playsPast(18);
  // The sound in the holes is played, so nothing is missing.
  assert.equal(await ana.page.locator(".player video").evaluate(({ played }) => played.length), 1);
  assert.equal(await ana.page.locator(".gaps li").count(), 0);
}

async function anHourIsNeverHeldWhole() {
  ffmpeg("-stream_loop 180 -i short.webm -c copy -t 3600 -cluster_time_limit 2000 hour.webm");
  await recordAndOpen("hour.webm", "--media-type video --chunk-size 60KB");
  let fetched = 0;
  ana.page.on("request", (request) => (fetched += /chunks\/\d+/.test(request.url())));
  await ana.clicks("Play video");
  assert.ok((await ana.playsPast(1)).duration > 3590);
  assert.ok(fetched < 15, `${fetched} chunks were fetched for the first second`);

  await ana.steers({ playbackRate: 16 });
  let most = 0;
  await eventually("four minutes to play", async () => {
    const { time, ranges } = await ana.watches();
    most = Math.max(most, ranges.at(-1)[1] - ranges[0][0]);
    return time > 240;
  });
  assert.ok(most > 20 && most < 120, `it held ${most} s`);

  for (const currentTime of [3000, 1000]) {
    await ana.steers({ playbackRate: 1, currentTime });
    assert.ok((await ana.playsPast(currentTime + 1)).time < currentTime + 60);
  }
  // It also outlasts a lost network.
  ana.page.expectsFailure = true;
  tap.cut();
  await ana.steers({ currentTime: 2000 });
  await ana.sees("The server cannot be reached");
  tap.mend();
  await ana.playsPast(2001);
  assert.equal(await ana.page.locator(".gaps li").count(), 0);
  assert.ok(fetched < 150, `${fetched} chunks were fetched`);
}

/** The server breaks off a chunk that no longer has its hash. */
async function damageOnTheServerIsAGap() {
  await recordAndOpen("short.webm", "--media-type video --chunk-size 20KB");
  const [{ id }] = (await call(api, "/v1/incidents")).incidents;
  const names = readdirSync(`${scene.blobs}/evidence`, { recursive: true });
  const path = `${scene.blobs}/evidence/${names.filter((it) => it.includes(id)).sort().at(-3)}`;
  writeFileSync(path, readFileSync(path).reverse());
  await ana.clicks("Play video");
  await ana.sees("is damaged");
}

async function aChunkThatDecryptedIsNeverCalledMissing() {
  await recordAndOpen("short.webm", "--media-type video --chunk-size 20KB");
  const gaps = await ana.page.evaluate(async () => {
    const [{ Chunks }, { Api }, { fromBase64Url }] = await Promise.all(["player/chunks", "shared/api", "bytes"].map((name) => import(`/static/${name}.js`)));
    const [{ incident, player }, api] = [document.querySelector("[data-player]").dataset, new Api()];
    const access = { api, incidentId: incident, path: player, onlyComplete: true, keys: [{ id: "", bytes: fromBase64Url(location.hash.slice(3)) }] };
    const chunks = new Chunks(access, document.querySelector("[data-play]").dataset.play, new AbortController().signal);
    await chunks.refresh();
    await chunks.read(chunks.entries[1]);
    api.bytes = async () => new Uint8Array(1);
    for (const entry of chunks.entries.slice(1, 3)) await chunks.read(entry);
    return chunks.gaps();
  });
  assert.match(gaps.join(), /^[^(]* is damaged[^(]*\(chunk 3\)\.$/);
}

await aHoleInThePictureDoesNotStopIt();
await otherFormatsPlayAndSaveAsTheyWere();
await gapsAreShownAndSteppedOver("short.webm");
await gapsAreShownAndSteppedOver("phone.mp4");
await damageOnTheServerIsAGap();
await aChunkThatDecryptedIsNeverCalledMissing();
await anHourIsNeverHeldWhole();
await finish();
