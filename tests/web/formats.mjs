// The browser's own modules against the vectors and the @hpke/core library, and against seeded rubbish.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { Aes256Gcm, CipherSuite, DhkemP256HkdfSha256, HkdfSha256 } from "@hpke/core";
import { concat, fromBase64Url, toBase64Url, utf8 } from "../../static/bytes.js";
import { newBackup, openBackup, readBackup } from "../../static/crypto/backup.js";
import { newMediaKey, open, seal } from "../../static/crypto/envelope.js";
import { findByFingerprint, fingerprint, unwrap, wrap } from "../../static/crypto/wrapping.js";
import { extension, streamable } from "../../static/player/containers.js";

const vectors = JSON.parse(readFileSync(new URL("vectors.json", import.meta.url), "utf8"));
const suite = new CipherSuite({ kem: new DhkemP256HkdfSha256(), kdf: new HkdfSha256(), aead: new Aes256Gcm() });
const key = { id: vectors.key_file.key_id, bytes: fromBase64Url(vectors.key_file.key_b64) };
const pair = { publicKey: vectors.public_key, privateKey: await suite.kem.deserializePrivateKey(fromBase64Url(vectors.private_key_file.private_key_b64)) };
const placeOf = (it) => ({ incidentId: it.incident_id, streamId: it.stream_id, mediaType: it.media_type, index: it.chunk_index });

let seed = 7;
const below = (limit) => (seed = (seed * 48271) % 0x7fffffff) % limit;
const rubbish = (length) => Uint8Array.from({ length }, () => below(256));

test("it opens the vectors, and only in their own places", async () => {
  assert.equal(await fingerprint(pair.publicKey), vectors.fingerprint);
  const wrapped = { media_key_id: key.id, wrapped_key_ciphertext: vectors.wrapped };
  assert.deepEqual(await unwrap(pair, "inc_vector", wrapped), key);
  assert.equal(await unwrap(pair, "inc_other", wrapped), undefined);
  assert.equal(await unwrap(pair, "inc_vector", { ...wrapped, media_key_id: "mk_other" }), undefined);
  for (const chunk of vectors.chunks) {
    const [place, envelope] = [placeOf(chunk), fromBase64Url(chunk.envelope)];
    assert.equal(toBase64Url(await open([newMediaKey(), key], place, envelope)), chunk.plaintext);
    for (const field of Object.keys(place)) assert.equal(await open([key], { ...place, [field]: 3 }, envelope), undefined);
  }
});

test("another HPKE opens what it wraps", async () => {
  for (let round = 0; round < 50; round++) {
    const fresh = newMediaKey();
    const sealed = fromBase64Url((await wrap(pair.publicKey, "inc_a", fresh)).wrapped_key_ciphertext);
    const info = utf8(`PurserMediaKey:v1\nincident_id=inc_a\nkey_id=${fresh.id}\n`);
    assert.deepEqual(new Uint8Array(await suite.open({ recipientKey: pair.privateKey, enc: sealed.slice(0, 65), info }, sealed.slice(65))), fresh.bytes);
  }
});

test("a changed envelope opens as it was, or not at all", async () => {
  const place = placeOf(vectors.chunks[0]);
  let refused = 0;
  for (let round = 0; round < 1000; round++) {
    const plaintext = rubbish(below(300));
    const envelope = await seal(key, place, plaintext);
    envelope[below(envelope.length)] ^= 1 + below(255);
    const opened = await open([key], place, round % 3 ? envelope : envelope.subarray(0, below(envelope.length)));
    // The header's key ID and its copy of the associated data are for people, and are not believed.
    if (opened) assert.deepEqual(opened, plaintext);
    refused += !opened;
  }
  assert.ok(refused > 600);
});

test("a container is found in what has one, and nothing throws on what has not", () => {
  const marks = ["\x1a\x45\xdf\xa3", "\0\0\0\0ftyp", "mvex", "avcC", "vpcC", "moof", "A_OPUS", "\x1f\x43\xb6\x75"].map((it) => Buffer.from(it, "latin1"));
  const webm = streamable(concat(marks[0], marks[6]));
  assert.equal(webm.type, 'audio/webm;codecs="opus"');
  for (let round = 0; round < 1000; round++) {
    const bytes = concat(marks[below(2)], ...Array.from({ length: below(6) }, () => concat(marks[below(marks.length)], rubbish(below(9)))));
    assert.match(streamable(bytes)?.type ?? 'audio/webm;codecs="none"', /^(audio|video)\/(webm|mp4);codecs="[\w.,]+"$/);
    assert.ok(["webm", "mp4"].includes(extension(bytes)));
    const [before, size] = [concat(rubbish(below(200)), marks[7], [0x81, 0]), 1 + below(8)];
    assert.equal(webm.findStart(concat(before, marks[7], [0x100 >> size], rubbish(size - 1), [0xe7])), before.length);
  }
});

test("a backup is read however it was saved, and a fingerprint however it was typed", async () => {
  const backup = await newBackup("caf\u00e9 on the corner");
  const text = JSON.stringify(backup, null, 2).replaceAll("\n", "\r\n");
  const wide = Buffer.from(`\ufeff${text}`, "utf16le");
  for (const saved of [text, `\ufeff${text}`, wide, wide.subarray(2), Buffer.from(wide).swap16()]) assert.deepEqual(await readBackup(new Blob([saved])), backup);
  for (const other of ["", "null", JSON.stringify(vectors.key_file), JSON.stringify({ ...backup, iterations: 2 ** 31 })]) {
    await assert.rejects(readBackup(new Blob([other])), /not a key backup/);
  }
  assert.equal((await openBackup(backup, " cafe\u0301 on the corner ")).privateKey.extractable, false);
  await assert.rejects(openBackup({ ...backup, public_key: pair.publicKey }, "caf\u00e9 on the corner"), /damaged/);

  const listed = [{ public_key: "not a key!" }, { public_key: pair.publicKey }];
  assert.equal(await findByFingerprint(listed, "8vrp hf77 vqh1 skq0 7jct"), listed[1]);
  assert.equal(await findByFingerprint(listed, "BVRP-HF77-VQHI-SKQO-7JCA"), undefined);
});
