// An account that records, checks in, signs in, revokes and keeps timers running, and notes its longest
// waits. It is a process of its own, so that generating load does not delay its requests.
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { client } from "./measure.mjs";

const [origin, password] = process.argv.slice(2);
const signIn = async () => (await client(origin)("POST", "/v1/auth/login", { username: "bystander", password })).token;
const call = client(origin, await signIn());
const newIncident = async () => `/v1/incidents/${(await call("POST", "/v1/incidents", {})).incident_id}`;
const incident = await newIncident();
const stream_id = (await call("POST", `${incident}/streams`, { media_type: "audio" })).stream.id;

let [isRunning, chunk_index] = [true, 0];
const worst = { chunk: 0, checkIn: 0, signIn: 0, revoke: 0, timer: 0 };
const failures = {};

async function timed(kind, request) {
  const began = performance.now();
  const result = await request().catch((error) => void (failures[kind] ??= error.message));
  worst[kind] = Math.max(worst[kind], performance.now() - began);
  return result;
}

function uploadChunk() {
  const [bytes, at, form] = [randomBytes(16 * 1024), new Date().toISOString(), new FormData()];
  const sha256_hex = createHash("sha256").update(bytes).digest("hex");
  const fields = { stream_id, chunk_index: ++chunk_index, media_type: "audio", started_at: at, ended_at: at, sha256_hex, file: new Blob([bytes]) };
  Object.entries(fields).forEach(([name, value]) => form.append(name, value));
  return call("POST", `${incident}/chunks`, form);
}

async function signInAndRevoke() {
  const token = await timed("signIn", signIn);
  if (token) await timed("revoke", () => client(origin, token)("POST", "/v1/auth/logout", {}));
}

/** Lateness is measured when the firing becomes visible, so that it includes the commit. */
async function runTimer() {
  const path = `${await newIncident()}/escalation`;
  const { fires_at } = (await call("PUT", path, { trigger: "missed_checkin", interval_seconds: 1, grace_seconds: 1 })).escalation;
  await sleep(Date.parse(fires_at) - Date.now());
  while (!(await call("GET", path)).escalation.fired_at) await sleep(50);
  worst.timer = Math.max(worst.timer, Date.now() - Date.parse(fires_at));
}

async function repeat(action, after = 0) {
  await sleep(after);
  while (isRunning) await Promise.all([action(), sleep(250)]);
}

const timer = () => runTimer().catch((error) => (failures.timer ??= error.message));
const loops = [
  repeat(() => timed("chunk", uploadChunk)),
  repeat(() => timed("checkIn", () => call("POST", `${incident}/checkins`, {}))),
  repeat(signInAndRevoke),
  ...[0, 800, 1600].map((after) => repeat(timer, after)),
];
// By now a timer is about to fire.
await sleep(1800);
process.send("ready");
await once(process, "message");
isRunning = false;
await Promise.all(loops);
process.send({ worst, failures }, () => process.exit());
