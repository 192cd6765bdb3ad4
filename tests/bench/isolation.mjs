// Does bulk work delay a chunk, a sign-in, a revocation or a timer? tests/bench/isolation.sh runs this.
import { execFile, execFileSync, fork } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { disturbances } from "./disturbances.mjs";
import { client, serve } from "./measure.mjs";
import { PASSWORD, newStore, postgres, purser, work } from "./store.mjs";

/** In milliseconds, and MiB for memory. */
const LIMITS = { chunk: 1000, checkIn: 1000, signIn: 1000, revoke: 1000, timer: 2000, memory: 256 };

/** Forwards to the S3 server, and can hold back everything for a while. */
async function relayTo(url) {
  const [open, state] = [new Set(), { silence: null }];
  const relay = createServer(async (near) => {
    near.on("error", () => {});
    await state.silence;
    const far = connect(new URL(url).port, "127.0.0.1").on("error", () => near.destroy());
    open.add(far.on("close", () => open.delete(far)));
    near.pipe(far).pipe(near);
  });
  await once(relay.listen(0, "127.0.0.1").unref(), "listening");
  async function silence(milliseconds) {
    open.forEach((far) => far.pause());
    await (state.silence = sleep(milliseconds));
    open.forEach((far) => far.resume());
  }
  return { url: `http://127.0.0.1:${relay.address().port}`, silence };
}

function bucketAt(endpoint, name) {
  mkdirSync(`${process.env.TEST_S3_FOLDER}/${name}`);
  return {
    PURSER_STORAGE__URL: `s3://${name}`,
    PURSER_STORAGE__ENDPOINT: endpoint,
    PURSER_STORAGE__ACCESS_KEY_ID: "purser",
    PURSER_STORAGE__SECRET_ACCESS_KEY: "only-for-tests",
    PURSER_STORAGE__KEY_SECRET: "a-secret-for-the-keys-in-the-benchmark-bucket",
  };
}

let installations = 0;

/** `own` is what a disturbance needs for itself: a small `disk`, a `bucket` that can go silent, or just a `store`. */
async function install(own, settings) {
  const name = `${postgres ? "postgres" : "sqlite"}${++installations}`;
  const relay = own === "bucket" ? await relayTo(process.env.S3_URL) : null;
  if (own === "disk") execFileSync("mount", ["--mkdir", "-t", "tmpfs", "-o", "size=256m,mode=700", "none", `${work}/${name}`]);
  const bucket = postgres || relay ? bucketAt(process.env.S3_URL, name) : {};
  // The bystander signs in more often than the rate limit allows a person to.
  const store = newStore(name, { PURSER_SECOND_FACTOR__REQUIRED_FOR: "[]", PURSER_RATE_LIMIT__ENABLED: "false", ...bucket, ...settings });
  for (const account of ["member", "bystander"]) store.host("account", "add", account);
  store.host("crew", "add", "member");
  const token = store.host("token", "create", "member", "--scope", "repository:member/*:*");
  // The commands above block this process, and so could not have used its relay.
  if (relay) store.env.PURSER_STORAGE__ENDPOINT = relay.url;
  return { store, relay, secrets: { password: PASSWORD, token } };
}

async function measure({ prepare }, { store, relay, secrets }) {
  const { server, ready } = await serve(purser, store.env);
  const origin = `http://${ready.listen}`;
  async function registry(name, secret = "token") {
    const headers = { authorization: `Basic ${btoa(`member:${secrets[secret]}`)}` };
    const answer = await fetch(`${origin}/auth/token?scope=repository:${name}:pull,push`, { headers });
    if (!answer.ok) throw new Error(`${answer.status} ${await answer.text()}`);
    return client(origin, (await answer.json()).token);
  }
  const member = client(origin, (await client(origin)("POST", "/v1/auth/login", { username: "member", password: PASSWORD })).token);
  const host = (...words) => promisify(execFile)(purser, words, { env: store.env, maxBuffer: 1 << 28 });
  const disturb = await prepare({ store, relay, registry, member, host });

  const bystander = fork(new URL("bystander.mjs", import.meta.url), [origin, PASSWORD]);
  await once(bystander, "message");
  const began = performance.now();
  const failure = await disturb().then(() => ({}), (error) => ({ "the bulk work": error.message }));
  const seconds = (performance.now() - began) / 1000;
  bystander.send("stop");
  const [{ worst, failures }] = await once(bystander, "message");
  const memory = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.pid}/status`, "utf8"))[1] / 1024;
  server.kill();
  await once(server, "exit");
  return { seconds, figures: { ...worst, memory }, failures: { ...failures, ...failure } };
}

const row = (name, cells) => console.log(name.padEnd(42), ...cells.map((it) => `${it}`.padStart(8)));
const wanted = process.env.ONLY.split(" ");
const shared = await install();
row("Longest wait in ms, and peak memory in MiB", [...Object.keys(LIMITS), "seconds"]);
for (const it of disturbances.filter(({ name }) => wanted.some((word) => name.includes(word)))) {
  const { seconds, figures, failures } = await measure(it, it.needsOwn ? await install(it.needsOwn, it.settings) : shared);
  row(it.name, [...Object.values(figures).map(Math.round), seconds.toFixed(1)]);
  const over = Object.keys(LIMITS).filter((kind) => figures[kind] > LIMITS[kind]).map((kind) => [kind, `over ${LIMITS[kind]}`]);
  for (const [kind, problem] of [...over, ...Object.entries(failures)].filter(([kind]) => kind !== it.excused)) {
    console.log(`  MISSED, ${kind}: ${problem.slice(0, 300)}`);
    process.exitCode = 1;
  }
}
process.exit();
