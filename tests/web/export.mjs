// Exports Chromium's own recordings through a viewer link, and checks the result with unzip, FFmpeg,
// Chromium and `purser bundle verify`. tests/it/safety/export.rs starts this script.
import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import { createHash, generateKeyPairSync, randomBytes, sign } from "node:crypto";
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { crc32 } from "node:zlib";
import { newMediaKey, seal } from "../../static/crypto/envelope.js";
import { buildExport } from "../../static/export/build.js";
import { checksums } from "../../static/export/checksums.js";
import { readZip, writeZip } from "../../static/export/zip.js";
import { finish, inspect, newPage } from "./browser.mjs";
import { scene } from "./people.mjs";
import { addAccount, call, Holder, raiseCurtain } from "./stage.mjs";

const BUTTON = "Export for a lawyer";
/** In the browser's time zone, this is a quarter past one on the next day. */
const START = Date.parse("2026-03-04T19:45:00Z");
const DATE = "2026-03-05_0115";
const PIECES = 7;

await raiseCurtain();
const api = await addAccount("ana");
const contact = await Holder.of("contact", { timezoneId: "Asia/Kolkata" });
const lawyersPage = await newPage(["null"]);
const emptyHome = `${scene.folder}/lawyer`;
mkdirSync(emptyHome);
const emptyPage = `${scene.folder}/empty.html`;
writeFileSync(emptyPage, "");

const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");
const zipOf = (files) => writeZip(Object.entries(files).map(([name, bytes]) => ({ name, content: new Blob([bytes]), crc32: crc32(bytes) })), new Date());
const save = async (path, blob) => writeFileSync(path, Buffer.from(await blob.arrayBuffer()));
const includes = (text, ...parts) => parts.forEach((part) => assert.ok(text.includes(part), `no "${part}" in:\n${text}`));

/** Returns the pieces from a MediaRecorder for each type. Each piece is about a second long. */
async function recordInChromium(...mimeTypes) {
  const { page } = contact;
  await page.route("**/blank", (route) => route.fulfill({ contentType: "text/html", body: "<link rel=icon href=data:,>" }));
  await page.goto(`${scene.portal}/blank`);
  const record = async ([mimeType, count]) => {
    const stream = await navigator.mediaDevices.getUserMedia({ audio: true, video: mimeType.startsWith("video") && { width: 160, frameRate: 15 } });
    const [recorder, pieces] = [new MediaRecorder(stream, { mimeType, videoKeyFrameIntervalDuration: 500 }), []];
    recorder.ondataavailable = ({ data }) => {
      // A browser may emit a few bytes alone, so small pieces are merged into the next.
      pieces.push(pieces.at(-1)?.size < 64 ? new Blob([pieces.pop(), data]) : data);
      if (pieces.length >= count - 1 && data.size >= 64) recorder.stop();
    };
    recorder.start(1000);
    await new Promise((resolve) => (recorder.onstop = resolve));
    pieces.push(new Blob(pieces.splice(count - 1)));
    return Promise.all(pieces.map(async (piece) => new Uint8Array(await piece.arrayBuffer())));
  };
  return Promise.all(mimeTypes.map(async (type) => (await page.evaluate(record, [type, PIECES])).map((piece) => Buffer.from(piece))));
}

class Incident {
  key = newMediaKey();

  static async open() {
    const { incident_id: id } = await call(api, "/v1/incidents", {});
    return Object.assign(new Incident(), { id, path: `/v1/incidents/${id}` });
  }

  /** `missing` and `unreadable` are chunk indexes. A stream with a missing chunk cannot be finished. */
  async upload(mediaType, pieces, { missing = [], unreadable = [] } = {}) {
    const streamId = (await call(api, `${this.path}/streams`, { media_type: mediaType })).stream.id;
    for (const [at, piece] of pieces.entries()) {
      const index = at + 1;
      if (missing.includes(index)) continue;
      const envelope = await seal(unreadable.includes(index) ? newMediaKey() : this.key, { incidentId: this.id, streamId, mediaType, index }, piece);
      const [started_at, ended_at] = [at, index].map((seconds) => new Date(START + seconds * 1000).toISOString());
      const form = new FormData();
      Object.entries({ file: new Blob([envelope]), stream_id: streamId, chunk_index: index, media_type: mediaType, started_at, ended_at, sha256_hex: sha256(envelope) }).forEach((it) => form.set(...it));
      await call(api, `${this.path}/chunks`, form);
    }
    if (!missing.length) await call(api, `${this.path}/streams/${streamId}/complete`, { expected_chunk_count: pieces.length });
  }

  async openLink({ live, key = this.key }) {
    const { url } = await call(api, `${this.path}/incident-tokens`, { live });
    await contact.page.goto(key ? `${url}#k=${Buffer.from(key.bytes).toString("base64url")}` : url);
  }

  /** Exports, unzips and verifies. */
  async export(link) {
    await this.openLink(link);
    const [zip, folder] = [await contact.saves(BUTTON), mkdtempSync(`${scene.folder}/export-`)];
    execFileSync("unzip", ["-q", zip, "-d", folder]);
    const { status, stdout, stderr } = verify(zip);
    assert.equal(status, 0, stderr);
    await lawyersPage.goto(`file://${folder}/report.html`);
    return { zip, folder, said: stdout, report: await lawyersPage.locator("main").innerText(), media: (name) => `${folder}/${DATE}_${name}` };
  }
}

function verify(...args) {
  return spawnSync(scene.purser, ["bundle", "verify", ...args], { env: { HOME: emptyHome }, encoding: "utf8" });
}

function probe(input, ...flags) {
  const entries = ["-show_data_hash", "md5", "-show_entries", "format=duration:packet=stream_index,pts_time,data_hash"];
  const { format, packets } = JSON.parse(execFileSync("ffprobe", ["-v", "error", "-of", "json", ...entries, ...flags, input], { stdio: "pipe" }));
  return { duration: Number(format.duration), packets };
}

function probeOriginal(pieces) {
  writeFileSync(`${scene.folder}/original`, Buffer.concat(pieces));
  return probe(`${scene.folder}/original`);
}

/** Checks that FFmpeg and Chromium know the file's length, and can start near its end. */
async function assertSeekable(path) {
  const { duration, packets } = probe(path);
  const end = Math.max(...packets.map((it) => Number(it.pts_time)));
  assert.ok(Math.abs(duration - end) < 1, `${path} lasts ${duration} s, and its last packet is at ${end} s`);
  const fromSeek = probe(path, "-read_intervals", `${end - 0.1}%`).packets;
  assert.ok(fromSeek.length && Number(fromSeek[0].pts_time) > end / 2, `${path} resumed at ${fromSeek[0]?.pts_time} s of ${end} s`);
  const play = async ([url, time]) => {
    const video = Object.assign(document.createElement("video"), { src: url, muted: true });
    const event = (name) => new Promise((resolve, reject) => Object.assign(video, { [`on${name}`]: resolve, onerror: () => reject(new Error(video.error.message)) }));
    await event("loadedmetadata");
    const { duration } = video;
    video.currentTime = time;
    await event("seeked");
    const reached = video.currentTime;
    await Promise.all([video.play(), event("ended")]);
    return { duration, reached };
  };
  await lawyersPage.goto(`file://${emptyPage}`);
  const played = await lawyersPage.evaluate(play, [`file://${path}`, end - 0.3]);
  assert.ok(Math.abs(played.duration - end) < 1 && Math.abs(played.reached - (end - 0.3)) < 0.01, `${path}: ${JSON.stringify(played)}`);
}

const [video, audio, mp4] = await recordInChromium("video/webm;codecs=vp8,opus", "audio/webm;codecs=opus", "video/mp4");

async function aFinishedRecordingIsSeekableAndAChangedByteFails() {
  const trail = [Buffer.from('{"at":"2026-03-04T19:45:00Z","latitude":51.5,"longitude":-0.1,"accuracy_meters":9}\n')];
  const incident = await Incident.open();
  const streams = { "video.webm": video, "audio.webm": audio, "video_2.mp4": mp4, "location.txt": trail };
  for (const [name, pieces] of Object.entries(streams)) await incident.upload(name.match(/[a-z]+/)[0], pieces);
  const { zip, folder, said, report, media } = await incident.export({ live: false });
  await inspect(lawyersPage, "export-report");
  await contact.sees(`Saved as ${DATE}_recording.zip`);
  await inspect(contact.page, "export-card");

  assert.equal(basename(zip), `${DATE}_recording.zip`);
  assert.deepEqual(readdirSync(folder).sort(), [...Object.keys(streams).map((name) => `${DATE}_${name}`), "proof", "report.html"].sort());
  for (const path of [...Object.keys(streams).map(media), `${folder}/proof/bundle.zip`]) {
    for (const text of [report, said]) includes(text, sha256(readFileSync(path)));
  }
  const times = said.match(/\d{4}-\S+ \S+ UTC\S+/g);
  includes(report, "2026-03-05 01:15:00 UTC+05:30", said.match(/key (\S+)\n/)[1], ...times);
  assert.doesNotMatch(report, /Parts are missing|practice/);
  for (const name of ["video_2.mp4", "location.txt"]) assert.ok(readFileSync(media(name)).equals(Buffer.concat(streams[name])));
  assert.ok(Number.isNaN(probeOriginal(video).duration), "Chromium now writes a duration itself");
  for (const name of ["video.webm", "audio.webm", "video_2.mp4"]) {
    assert.deepEqual(probe(media(name)).packets, probeOriginal(streams[name]).packets);
    await assertSeekable(media(name));
  }

  // The forger writes correct checksums. The first archive is unchanged, and shows that this is enough.
  const [target, names] = [basename(media("video.webm")), execFileSync("unzip", ["-Z1", zip], { encoding: "utf8" }).trim().split("\n")];
  const { length } = readFileSync(media("video.webm"));
  for (const at of [undefined, 0, 120, length >> 1, length - 1]) {
    const files = Object.fromEntries(names.map((name) => [name, readFileSync(`${folder}/${name}`)]));
    if (at !== undefined) files[target][at] ^= 1;
    await save(`${folder}.zip`, zipOf(files));
    const { status, stderr } = verify(`${folder}.zip`);
    assert.deepEqual([status, stderr.includes(`${target}: it was altered`)], at === undefined ? [0, false] : [1, true], stderr);
  }
}

async function eachFailureIsExplained() {
  const incident = await Incident.open();
  const failsSaying = (words) => contact.isRefused(() => contact.clicks(BUTTON), words);
  await incident.openLink({ live: true });
  await failsSaying("nothing has been recorded yet");
  await incident.upload("audio", audio.slice(0, 2));
  await incident.openLink({ live: false, key: newMediaKey() });
  await failsSaying("can be decrypted with the available key");

  await incident.openLink({ live: false });
  const altered = async (route) => {
    const body = await (await route.fetch()).body();
    body[body.lastIndexOf("SRCENC1")] ^= 1;
    return { body };
  };
  const answers = {
    "does not match its signature": altered,
    "larger than 2 GB": () => ({ headers: { "content-length": "2000000001" }, body: "PK" }),
    "can export only finished recordings": () => ({ status: 409, json: { error: { code: "stream_not_complete" } } }),
  };
  for (const [words, answer] of Object.entries(answers)) {
    await contact.page.route("**/incident/download", async (route) => route.fulfill(await answer(route)), { times: 1 });
    await failsSaying(words);
  }
  await contact.saves(BUTTON);

  const chunkFile = readdirSync(`${scene.blobs}/evidence`, { recursive: true }).filter((it) => it.includes(incident.id)).sort().at(-1);
  writeFileSync(`${scene.blobs}/evidence/${chunkFile}`, readFileSync(`${scene.blobs}/evidence/${chunkFile}`).reverse());
  await failsSaying("damaged on the server");

  await incident.openLink({ live: false, key: null });
  await contact.sees("this link has no key");
  assert.equal(await contact.page.getByRole("button", { name: BUTTON }).count(), 0);
}

async function anInterruptedRecordingListsItsGaps() {
  const incident = await Incident.open();
  await incident.upload("video", video, { missing: [3, PIECES], unreadable: [4] });
  await incident.upload("video", mp4, { missing: [3] });
  await incident.upload("audio", audio, { missing: [1] });
  const { said, report, media } = await incident.export({ live: true });
  await inspect(lawyersPage, "export-report-gaps");
  await contact.sees("Parts of the recording are missing");
  includes(said, "MISSING chunks 3; NOT FINISHED", "UNREADABLE chunks 4:", `${DATE}_audio.bin`);
  includes(
    report,
    "Parts are missing",
    "Piece 3 had not reached the server: 2026-03-05 01:15:02 UTC+05:30 to 2026-03-05 01:15:03",
    "Piece 4 reached the server but could not be decrypted",
    "Anything recorded after 2026-03-05 01:15:06",
    "Without its first piece",
  );
  assert.equal(report.match(/leaves out ([\d,]+)/)[1].replaceAll(",", ""), said.match(/leaves out (\d+)/)[1]);
  const original = new Set(probeOriginal(video).packets.map((it) => JSON.stringify(it)));
  const { packets } = probe(media("video.webm"));
  assert.ok(packets.every((it) => original.has(JSON.stringify(it))), "a frame was changed or moved");
  assert.ok(packets.length > probeOriginal(video.slice(0, 2)).packets.length, "nothing after the gap was kept");
  for (const name of ["video.webm", "video_2.mp4"]) await assertSeekable(media(name));

  await incident.upload("audio", audio);
  const partial = await incident.export({ live: false });
  includes(partial.report, "leaves out 3 unfinished recordings");
  includes(partial.said, "NOT INCLUDED: 3 unfinished streams");
}

/** An export verifies only if the two remuxers agree, whatever the input. */
async function theBrowserAndTheCommandLineAgreeOnDamagedRecordings() {
  let seed = 7;
  const below = (limit) => (seed = (seed * 48271) % 0x7fffffff) % limit;
  // Tiny frames make most of the bytes structure. The audio ends with a BlockGroup.
  const flags = "-v error -f lavfi -i color=size=16x16:rate=5 -f lavfi -i anullsrc -t 2 -g 2 -c:v libvpx -c:a libopus -frame_duration 60 -cluster_time_limit 300 -bitexact -f webm -";
  const small = execFileSync("ffmpeg", flags.split(" "));
  const incident = await Incident.open();
  for (let round = 0; round < 40; round++) {
    const bytes = Buffer.from(small);
    for (let edits = below(4); edits > 0; edits--) bytes[below(bytes.length)] = below(256);
    const cuts = [0, ...Array.from({ length: 3 }, () => below(bytes.length)).sort((a, b) => a - b)];
    await incident.upload("video", cuts.map((cut, at) => bytes.subarray(cut, cuts[at + 1])), { unreadable: [below(8)] });
  }
  const frame = (offset) => Buffer.concat([Buffer.from([0xa3, 0x10, 0x30, 0, 0, 0x81, 0x10, offset, 0x80]), Buffer.alloc((3 << 20) - 4)]);
  await incident.upload("audio", [small, frame(0), frame(1), frame(2)]);
  const { report } = await incident.export({ live: false });
  const [remuxed, joined] = ["with a length and an index added", "joined in order"].map((words) => report.split(words).length - 1);
  assert.ok(remuxed >= 5 && joined >= 5, `${remuxed} were remuxed and ${joined} were joined`);
}

async function checksumsAgreeWithNodes() {
  for (const size of [0, 55, 56, 64, 2 ** 20 - 1, 2 ** 20, 2 ** 21 + 57]) {
    const bytes = randomBytes(size);
    assert.deepEqual(await checksums(new Blob([bytes])), { sha256: sha256(bytes), crc32: crc32(bytes) });
  }
}

function aZipThatNeedsZip64IsRefused() {
  assert.throws(() => writeZip([{ name: "a", content: { size: 2 ** 32 }, crc32: 0 }], new Date()), /larger than 4 GB/);
}

/** Signing a bundle here also allows any values in its manifests. */
async function anExportFromAForgedServerIsOnlyConsistent() {
  const { privateKey, publicKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const point = publicKey.export({ format: "der", type: "spki" }).subarray(-65);
  const kid = createHash("sha256").update(point).digest().subarray(0, 12).toString("base64url");
  const [key, incidentId, at] = [newMediaKey(), "inc_a", new Date(START).toISOString()];
  const envelope = await seal(key, { incidentId, streamId: "str_a", mediaType: "audio", index: 1 }, Buffer.from("OggS"));
  const chunks = [{ chunk_index: 1, byte_size: envelope.length, sha256_hex: sha256(envelope), started_at: at, ended_at: at, received_at: at }];
  const documents = {
    "manifest.json": JSON.stringify({ incident_id: incidentId, started_at: "2026-03-04T19:00:00Z", practice: true, streams: [{ stream_id: "str_a" }] }),
    "streams/str_a/manifest.json": JSON.stringify({ incident_id: incidentId, stream_id: "str_a", media_type: "audio", status: "complete", chunk_count: 1, chunks }),
  };
  const manifests = Object.fromEntries(Object.entries(documents).map(([name, text]) => [name, sha256(text)]));
  const signed = [{ alg: "ES256", kid }, { aud: "purser:custody", iat: 0, incident_id: incidentId, manifests }].map((it) => Buffer.from(JSON.stringify(it)).toString("base64url")).join(".");
  const custody = `${signed}.${sign("sha256", Buffer.from(signed), { key: privateKey, dsaEncoding: "ieee-p1363" }).toString("base64url")}`;
  const archive = zipOf({ ...documents, "custody.jws": custody, "streams/str_a/chunks/audio_000001.enc": envelope });

  process.env.TZ = "America/St_Johns";
  const jwks = { keys: [{ ...publicKey.export({ format: "jwk" }), kid }] };
  const { name, content } = await buildExport({ incidentId, server: "<img src=x>", archive, jwks, keys: [newMediaKey(), key] }, () => {});
  assert.equal(name, "2026-03-04_1530_recording.zip");
  const file = await readZip(content);
  assert.ok(file("proof/media-key-1.json") && !file("proof/media-key-2.json"), "an unused key was exported");
  includes(await file("report.html").text(), "<dd>&#60;img src=x&#62;</dd>", "This was a practice alert", "started</dt><dd>2026-03-04 15:30:00 UTC-03:30");
  const path = `${scene.folder}/${name}`;
  await save(path, content);
  includes(verify(path).stdout, "PRACTICE", "started: 2026-03-04 15:30:00 UTC-03:30", `key ${kid}\nKEY NOT CONFIRMED`);
  writeFileSync(`${path}.json`, JSON.stringify(await call(undefined, "/.well-known/jwks.json")));
  includes(verify(path, "--jwks", `${path}.json`).stderr, "not signed by that server");
}

await aFinishedRecordingIsSeekableAndAChangedByteFails();
await anInterruptedRecordingListsItsGaps();
await eachFailureIsExplained();
await theBrowserAndTheCommandLineAgreeOnDamagedRecordings();
await checksumsAgreeWithNodes();
aZipThatNeedsZip64IsRefused();
await anExportFromAForgedServerIsOnlyConsistent();
await finish();
