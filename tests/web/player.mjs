// What else the player must take: the command line's recordings in other formats, gaps, and an hour.
// tests/it/playing.rs sets the scene.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { seal } from "../../static/crypto/envelope.js";
import { finish } from "./browser.mjs";
import { scene } from "./people.mjs";
import { addAccount, call, eventually, ffmpeg, ffprobe, Holder, raiseCurtain } from "./stage.mjs";

const { tap } = await raiseCurtain();
const api = await addAccount("ana");
const ana = await Holder.of("ana");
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
  const [whole, key] = [readFileSync(`${scene.folder}/${file}`), { id: "mk_test", bytes: crypto.getRandomValues(new Uint8Array(32)) }];
  const { incident_id: incidentId } = await call(api, "/v1/incidents", {});
  const path = `/v1/incidents/${incidentId}`;
  const streamId = (await call(api, `${path}/streams`, { media_type: "video" })).stream.id;
  const upload = async (index, sealedAs = index) => {
    const piece = whole.subarray((whole.length * (index - 1)) / 10, (whole.length * index) / 10);
    const envelope = await seal(key, { incidentId, streamId, mediaType: "video", index: sealedAs }, piece);
    const [started_at, ended_at] = [index - 1, index].map((it) => new Date(it * 2000).toISOString());
    const sha256_hex = createHash("sha256").update(envelope).digest("hex");
    const form = new FormData();
    Object.entries({ file: new Blob([envelope]), stream_id: streamId, chunk_index: index, media_type: "video", started_at, ended_at, sha256_hex }).forEach((it) => form.set(...it));
    await call(api, `${path}/chunks`, form);
  };
  for (const index of [1, 2, 5, 6, 8, 9, 10]) await upload(index);
  // As a server would that moved a chunk, hash and all.
  await upload(7, 6);

  const { url, token_id } = await call(api, `${path}/incident-tokens`, { live: true });
  await ana.page.goto(`${url}#k=${Buffer.from(key.bytes).toString("base64url")}`);
  await ana.clicks("Play video");
  await ana.sees("0:04 to 0:08 never reached the server (chunks 3 to 4)", "0:12 to 0:14 is damaged, altered or for another key (chunk 7)");
  await ana.steers({ playbackRate: 4 });
  await ana.playsPast(18);
  await ana.inspects("viewer-gaps");
  assert.ok(ffprobe(await ana.saves("Save video")).seconds > 2);

  await upload(4);
  await ana.sees("0:04 to 0:06 never reached the server (chunk 3)");
  ana.page.expectsFailure = true;
  await call(api, `/v1/incident-tokens/${token_id}/revoke`, {});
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
  await ana.sees(/ to 0:18 was skipped/);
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

await aHoleInThePictureDoesNotStopIt();
await otherFormatsPlayAndSaveAsTheyWere();
await gapsAreShownAndSteppedOver("short.webm");
await gapsAreShownAndSteppedOver("phone.mp4");
await damageOnTheServerIsAGap();
await anHourIsNeverHeldWhole();
await finish();
