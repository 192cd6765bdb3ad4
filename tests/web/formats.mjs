// The browser's own modules against the vectors and the @hpke/core library, and against seeded rubbish.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { Aes256Gcm, CipherSuite, DhkemP256HkdfSha256, HkdfSha256 } from "@hpke/core";
import jsQR from "jsqr";
import { concat, fromBase64Url, toBase64Url, utf8 } from "../../static/bytes.js";
import { openBackup, readBackup, sealBackup } from "../../static/crypto/backup.js";
import { newMediaKey, open, seal } from "../../static/crypto/envelope.js";
import { generateKey, importKey } from "../../static/crypto/key_pair.js";
import { parsePhrase, wordsOf } from "../../static/crypto/phrase.js";
import { openBox, sealBox } from "../../static/crypto/secret_box.js";
import { findByFingerprint, fingerprint, unwrap, wrap } from "../../static/crypto/wrapping.js";
import { extension, streamable } from "../../static/player/containers.js";
import { encodeQr } from "../../static/shared/qr.js";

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
  }
});

test("a backup is read however it was saved, and a fingerprint however it was typed", async () => {
  const raw = await generateKey();
  const backup = await sealBackup(raw, "caf\u00e9 on the corner");
  const text = JSON.stringify(backup, null, 2).replaceAll("\n", "\r\n");
  const wide = Buffer.from(`\ufeff${text}`, "utf16le");
  for (const saved of [text, `\ufeff${text}`, wide, wide.subarray(2), Buffer.from(wide).swap16()]) assert.deepEqual(await readBackup(new Blob([saved])), backup);
  for (const other of ["", "null", JSON.stringify(vectors.key_file), JSON.stringify({ ...backup, iterations: 2 ** 31 })]) {
    await assert.rejects(readBackup(new Blob([other])), /not a key backup/);
  }
  assert.deepEqual(await openBackup(backup, " cafe\u0301 on the corner "), raw);
  assert.equal((await importKey(raw)).privateKey.extractable, false);
  await assert.rejects(openBackup({ ...backup, public_key: pair.publicKey }, "caf\u00e9 on the corner"), /damaged/);

  const listed = [{ public_key: "not a key!" }, { public_key: pair.publicKey }];
  assert.equal(await findByFingerprint(listed, "8vrp hf77 vqh1 skq0 7jct"), listed[1]);
  assert.equal(await findByFingerprint(listed, "BVRP-HF77-VQHI-SKQO-7JCA"), undefined);
});

// The test that runs this passes the word list, and phrases that the bip39 crate made.
const { words, phrases } = JSON.parse(readFileSync(0, "utf8"));
globalThis.fetch = async () => Response.json(words);

test("a phrase is the one that another BIP 39 writes, and is read however it was typed", async () => {
  for (const { entropy, phrase } of phrases) {
    const written = await wordsOf(Uint8Array.from(entropy));
    assert.equal(written.join(" "), phrase);
    const typings = [
      ` ${phrase.toUpperCase()}.\r\n`,
      written.map((word, at) => `${at + 1}) ${word}`).join(",\u00a0"),
      written.map((word) => (word.length > 4 ? `${word.slice(0, 4)}x` : word)).join("-"),
    ];
    for (const typed of typings) assert.deepEqual([...(await parsePhrase(typed))], entropy);
    await assert.rejects(parsePhrase(written.slice(1).join(" ")), /this has 11/);
    await assert.rejects(parsePhrase(written.with(2, "qqq").join(" ")), /^Error: word 3 is misspelled$/);
  }
});

test("most wrong words fail the checksum, and no rubbish is taken for a phrase", async () => {
  let refused = 0;
  for (let round = 0; round < 200; round++) {
    const wrong = phrases[0].phrase.split(" ").with(below(12), words[below(2048)]);
    refused += await parsePhrase(wrong.join(" ")).then(() => 0, () => 1);
    await assert.rejects(parsePhrase(Buffer.from(rubbish(below(200))).toString(round % 2 ? "utf8" : "utf16le")), /twelve words|misspelled/);
  }
  assert.ok(refused > 170);
});

test("a box opens only with its secret, for its purpose and unchanged", async () => {
  const [secret, content] = [rubbish(32), rubbish(32)];
  const box = await sealBox(secret, "a", content);
  assert.deepEqual(await openBox(secret, "a", box), content);
  const changed = toBase64Url(fromBase64Url(box).map((byte, at) => byte ^ (at === 20)));
  for (const attempt of [[rubbish(32), "a", box], [secret, "b", box], [secret, "a", changed], [secret, "a", "!"]]) assert.equal(await openBox(...attempt), undefined);
});

test("another decoder reads a QR code of every length that fits", () => {
  for (let length = 1; length <= 230; length++) {
    const text = toBase64Url(rubbish(length)).slice(0, length);
    const grid = encodeQr(text);
    const side = (grid.length + 8) * 3;
    const isDark = (pixel) => grid[Math.floor(pixel / side / 3) - 4]?.[Math.floor((pixel % side) / 3) - 4];
    const pixels = new Uint8ClampedArray(side * side * 4).map((_, at) => (at % 4 < 3 && isDark(at >> 2) ? 0 : 255));
    assert.equal(jsQR(pixels, side, side)?.data, text);
  }
  assert.equal(encodeQr("a".repeat(231)), undefined);
});
