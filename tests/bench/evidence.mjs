// Two questions about a release build: does a request cost more in a long stream, and does the
// server's memory grow with a bundle? tests/bench/evidence.sh runs this.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { createWriteStream, readFileSync, statSync } from "node:fs";
import { pipeline } from "node:stream/promises";
import { inTurn, serve } from "./measure.mjs";

const [purser, work] = process.argv.slice(2);
const ROUNDS = 300;
const MIB = 2 ** 20;
const password = randomBytes(16).toString("hex");
const env = {
  HOME: work,
  PURSER_DATA_DIR: `${work}/data`,
  PURSER_DATABASE_URL: process.env.PURSER_DATABASE_URL ?? "",
  PURSER_LISTEN: "127.0.0.1:0",
  PURSER_ADMIN_LISTEN: "127.0.0.1:0",
  PURSER_RATE_LIMIT__ENABLED: "false",
  PURSER_SECOND_FACTOR__REQUIRED_FOR: "[]",
};

const { server, ready } = await serve(purser, env);
const origin = `http://${ready.listen}`;
execFileSync(purser, ["account", "add", "owner"], { env, input: password });

let token = "";
async function send(path, body) {
  const response = await fetch(origin + path, { method: body ? "POST" : "GET", headers: { authorization: `Bearer ${token}` }, body });
  assert.ok(response.ok, response.ok || (await response.text()));
  return response;
}
const post = async (path, fields) => (await send(path, JSON.stringify(fields))).json();
token = (await post("/v1/auth/login", { username: "owner", password })).token;

async function recording(count, bytes) {
  const path = `/v1/incidents/${(await post("/v1/incidents", {})).incident_id}`;
  const stream_id = (await post(`${path}/streams`, { media_type: "audio" })).stream.id;
  const link = (await post(`${path}/incident-tokens`, {})).token;
  await post(`${path}/checkins`, { latitude: 1, longitude: 2 });
  const [file, at] = [new Blob([bytes]), new Date().toISOString()];
  const facts = { stream_id, media_type: "audio", started_at: at, ended_at: at, sha256_hex: createHash("sha256").update(bytes).digest("hex") };
  let chunk_index = 0;
  const upload = async () => {
    const form = new FormData();
    Object.entries({ ...facts, chunk_index: ++chunk_index, file }).forEach(([name, value]) => form.append(name, value));
    await (await send(`${path}/chunks`, form)).json();
  };
  while (chunk_index < count) {
    await upload();
  }
  return { path, upload, data: async () => (await send(`/i/${link}/data`)).json() };
}

async function compare(title, short, long) {
  const [a, b] = await inTurn(ROUNDS, short, long);
  console.log(`${title}: ${a.toFixed(2)} ms at 1,000 chunks, ${b.toFixed(2)} ms at 10,000, ratio ${(b / a).toFixed(2)}`);
}

async function peakMemory(during) {
  const now = () => Number(/RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${server.pid}/status`, "utf8"))[1]) / 1024;
  let peak = now();
  const sampler = setInterval(() => (peak = Math.max(peak, now())), 20);
  await during();
  clearInterval(sampler);
  return `${peak.toFixed(1)} MiB`;
}

async function bundle(title, { path }) {
  const file = `${work}/bundle.zip`;
  const peak = await peakMemory(async () => pipeline((await send(`${path}/download?partial=true`)).body, createWriteStream(file)));
  execFileSync("unzip", ["-tq", file]);
  execFileSync(purser, ["bundle", "verify", file, "--server", origin], { env });
  console.log(`${title} (${(statSync(file).size / MIB).toFixed(0)} MiB, passes unzip -t and verify): peak ${peak}`);
}

const small = randomBytes(16 * 1024);
const [short, long] = [await recording(1000, small), await recording(10_000, small)];
await compare("The viewer's /data", short.data, long.data);
await compare("An upload of 16 KiB", short.upload, long.upload);
await bundle("A bundle of over 10,000 chunks", long);

let large;
console.log(`Uploading 20 chunks of 256 MiB: peak ${await peakMemory(async () => (large = await recording(20, randomBytes(256 * MIB))))}`);
await bundle("A bundle of 5 GiB", large);
server.kill();
