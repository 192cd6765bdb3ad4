// A second implementation of docs/safety/formats.md, on WebCrypto and the @hpke/core library.
//
//   node peer.mjs vectors > vectors.json      makes the vectors that `cargo test` checks
//   node peer.mjs open KEY WRAPPED FOLDER     decrypts an unzipped stream bundle to standard output
import { readFileSync } from "node:fs";
import { Aes256Gcm, CipherSuite, DhkemP256HkdfSha256, HkdfSha256 } from "@hpke/core";

const suite = new CipherSuite({ kem: new DhkemP256HkdfSha256(), kdf: new HkdfSha256(), aead: new Aes256Gcm() });
const scheme = "safety-recorder-chunk-encryption-v1";

const text = (string) => new TextEncoder().encode(string);
const encode = (bytes) => Buffer.from(bytes).toString("base64url");
const decode = (string) => new Uint8Array(Buffer.from(string, "base64url"));
const random = (length) => crypto.getRandomValues(new Uint8Array(length));
const aes = (raw) => crypto.subtle.importKey("raw", raw, "AES-GCM", false, ["encrypt", "decrypt"]);
const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));

const info = (incident, key) => text(`PurserMediaKey:v1\nincident_id=${incident}\nkey_id=${key}\n`);
const aad = (at) =>
  `SafetyRecorderChunk:v1\nincident_id=${at.incident_id}\nstream_id=${at.stream_id}\n` +
  `media_type=${at.media_type}\nchunk_index=${at.chunk_index}\n`;

async function seal(raw, key_id, at, iv, plaintext) {
  const header = text(JSON.stringify({ version: 1, scheme, algorithm: "AES-256-GCM", key_id, nonce_b64: encode(iv), aad: aad(at) }));
  const length = Buffer.alloc(4);
  length.writeUInt32BE(header.length);
  const sealed = await crypto.subtle.encrypt({ name: "AES-GCM", iv, additionalData: text(aad(at)) }, await aes(raw), plaintext);
  return Buffer.concat([text("SRCENC1\n"), length, header, new Uint8Array(sealed)]);
}

async function unseal(raw, at, envelope) {
  const end = 12 + envelope.readUInt32BE(8);
  const iv = decode(JSON.parse(envelope.subarray(12, end)).nonce_b64);
  return crypto.subtle.decrypt({ name: "AES-GCM", iv, additionalData: text(aad(at)) }, await aes(raw), envelope.subarray(end));
}

async function fingerprint(point) {
  const hash = new Uint8Array(await crypto.subtle.digest("SHA-256", point));
  const bits = [...hash].map((byte) => byte.toString(2).padStart(8, "0")).join("");
  const letters = bits.match(/.{5}/g).map((five) => "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[parseInt(five, 2)]);
  return letters.slice(0, 20).join("").match(/.{4}/g).join("-");
}

async function vectors() {
  const [raw, key_id, incident_id] = [random(32), "mk_vector", "inc_vector"];
  const chunks = [];
  for (const [media_type, chunk_index, size] of [["audio", 1, 0], ["video", 2, 1], ["location", 10, 16], ["metadata", 999999, 257]]) {
    const [at, nonce, plaintext] = [{ incident_id, stream_id: "str_vector", media_type, chunk_index }, random(12), random(size)];
    const envelope = await seal(raw, key_id, at, nonce, plaintext);
    chunks.push({ ...at, nonce: encode(nonce), plaintext: encode(plaintext), envelope: encode(envelope) });
  }
  const pair = await suite.kem.generateKeyPair();
  const point = await suite.kem.serializePublicKey(pair.publicKey);
  const { enc, ct } = await suite.seal({ recipientPublicKey: pair.publicKey, info: info(incident_id, key_id) }, raw);
  return {
    key_file: { version: 1, scheme, algorithm: "AES-256-GCM", key_id, key_b64: encode(raw) },
    private_key_file: {
      version: 1,
      algorithm: "hpke-p256-sha256-aes256gcm",
      private_key_b64: encode(await suite.kem.serializePrivateKey(pair.privateKey)),
    },
    public_key: encode(point),
    fingerprint: await fingerprint(point),
    wrapped: encode(Buffer.concat([new Uint8Array(enc), new Uint8Array(ct)])),
    chunks,
  };
}

async function open(privateKeyFile, wrappedKeyFile, folder) {
  const [record, manifest] = [readJson(wrappedKeyFile), readJson(`${folder}/manifest.json`)];
  const recipientKey = await suite.kem.deserializePrivateKey(decode(readJson(privateKeyFile).private_key_b64));
  const wrapped = decode(record.wrapped_key_ciphertext);
  const context = { recipientKey, enc: wrapped.slice(0, 65), info: info(manifest.incident_id, record.media_key_id) };
  const raw = await suite.open(context, wrapped.slice(65));
  for (const { chunk_index } of manifest.chunks) {
    const envelope = readFileSync(`${folder}/chunks/${manifest.media_type}_${String(chunk_index).padStart(6, "0")}.enc`);
    process.stdout.write(new Uint8Array(await unseal(raw, { ...manifest, chunk_index }, envelope)));
  }
}

const [command, ...paths] = process.argv.slice(2);
if (command === "vectors") {
  console.log(JSON.stringify(await vectors(), null, 2));
} else {
  await open(...paths);
}
