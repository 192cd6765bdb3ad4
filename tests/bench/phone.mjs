// How soon a chunk is safe, how late a timer fires, and what playing costs. phone.sh sets the scene.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { browser } from "../web/browser.mjs";
import { scene } from "../web/people.mjs";
import { addAccount, call, eventually, ffmpeg, Holder, PASSPHRASE, raiseCurtain, serve, Tap } from "../web/stage.mjs";
import { median } from "./measure.mjs";

const { server } = await raiseCurtain();
const api = await addAccount("ana");
const ana = await Holder.of("ana");
await ana.signsIn();
await ana.makesKey();
await ana.logsInByPassword();
await ana.types(`contact restore ${await ana.savesKeyFile()}`, PASSPHRASE);

function report(what, milliseconds, aim) {
  const worst = Math.max(...milliseconds);
  console.log(`${what}: median ${median(milliseconds)} ms, worst ${worst} ms of ${milliseconds.length}; ${(worst / aim).toFixed(2)} of the ${aim} ms allowed`);
  if (!(worst <= aim)) process.exitCode = 1;
}

async function chunks() {
  await ana.opens("/safety/device");
  await ana.presses("Set up this device");
  await ana.page.locator("[name=media]").selectOption("video");
  await ana.clicks("Record");
  await sleep(120_000);
  await ana.clicks("Stop");
  await ana.sees("The whole recording is on the server");
  await ana.page.context().close();
  const [{ id }] = (await call(api, "/v1/incidents")).incidents;
  const stored = (await call(api, `/v1/incidents/${id}/chunks?limit=1000`)).chunks;
  report("From a chunk's first moment to the server", stored.map((it) => Date.parse(it.created_at) - Date.parse(it.started_at)), 5000);
}

function kill({ child }) {
  child.ref();
  child.kill("SIGKILL");
  return once(child, "exit");
}

/** Timers fall due all through a stretch in which each of two servers, and then both, are killed and started again. */
async function timers() {
  const other = await serve({});
  const paths = [];
  for (let number = 0; number < 200; number++) {
    paths.push(`/v1/incidents/${(await call(api, "/v1/incidents", {})).incident_id}/escalation`);
    await call(api, paths.at(-1), { trigger: "missed_checkin", interval_seconds: 5 + (number % 20), grace_seconds: 1 }, "PUT");
  }
  for (const dying of [[server], [other], [server, other]]) {
    await sleep(6000);
    await Promise.all(dying.map(kill));
    await Promise.all(dying.map(async (it) => Object.assign(it, await serve({ PURSER_BASE_URL: scene.portal }))));
    Tap.port = server.port;
  }
  await sleep(10_000);
  const late = [];
  for (const path of paths) {
    const { fired_at, started_at, interval_seconds } = (await call(api, path)).escalation;
    late.push(Date.parse(fired_at) - Date.parse(started_at) - 1000 * (interval_seconds + 1));
  }
  report("From a timer's time to its firing", late, 2000);
  await kill(other);
}

/** Playwright watches the network, and Chromium then keeps up to 200 MB of answers in the page's process. */
async function openUnwatched(url, profile) {
  const flags = ["--headless", "--no-sandbox", "--remote-debugging-pipe", "--disable-background-networking", "--no-proxy-server"];
  const { stdio } = spawn("chromium", [...flags, `--user-data-dir=${profile}`, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"], {
    stdio: ["ignore", "ignore", "ignore", "pipe", "pipe"],
  });
  const waiting = [];
  let rest = "";
  stdio[4].setEncoding("utf8").on("data", (text) => {
    const messages = (rest + text).split("\0");
    rest = messages.pop();
    messages.map((it) => JSON.parse(it)).forEach(({ id, result }) => waiting[id]?.(result));
  });
  const send = (method, params, sessionId) =>
    new Promise((resolve) => stdio[3].write(`${JSON.stringify({ id: waiting.push(resolve) - 1, method, params, sessionId })}\0`));
  const { sessionId } = await send("Target.attachToTarget", { ...(await send("Target.createTarget", { url })), flatten: true });
  return { send, evaluate: async (expression) => (await send("Runtime.evaluate", { expression, userGesture: true }, sessionId))?.result.value };
}

/** The most that the page's process holds while it plays all of a recording, at 16 times its speed. */
async function peakWhilePlaying(seconds) {
  ffmpeg(`-stream_loop ${seconds / 20} -i short.webm -c copy -t ${seconds} -cluster_time_limit 2000 ${seconds}.webm`);
  const path = `${scene.folder}/${seconds}.webm`;
  const id = (await ana.purser(`incident record ${path} --media-type video --chunk-size 160KB`)).stdout.trim();
  const { send, evaluate } = await openUnwatched((await ana.purser(`incident link ${id} --with-key`)).stdout.trim(), `${path}.profile`);
  const [button, video] = [`document.querySelector("[data-play]")`, `document.querySelector(".player video")`];
  await eventually("the page", () => evaluate(`document.readyState === "complete" && ${button}.checkVisibility()`));
  await evaluate(`${button}.click()`);
  await eventually("it to play", () => evaluate(`${video}?.currentTime > 0`));
  await evaluate(`${video}.playbackRate = 16`);
  const renderers = (await send("SystemInfo.getProcessInfo")).processInfo.filter(({ type }) => type === "renderer");
  const held = ({ id }) => (existsSync(`/proc/${id}`) ? Number(readFileSync(`/proc/${id}/status`, "utf8").match(/RssAnon:\s+(\d+)/)?.[1] ?? 0) / 1024 : 0);
  let peak = 0;
  while (!(await evaluate(`${video}.ended`))) {
    peak = Math.max(peak, ...renderers.map(held));
    await sleep(500);
  }
  await send("Browser.close");
  console.log(`Playing ${seconds / 60} minutes (${Math.round(statSync(path).size / 2 ** 20)} MiB): at most ${Math.round(peak)} MiB`);
  return peak;
}

await chunks();
await timers();
ffmpeg("-f lavfi -i testsrc2=640x480:15 -f lavfi -i sine -t 20 -g 30 -c:v libvpx -b:v 600k -c:a libopus -b:a 48k short.webm");
const [short, hour] = [await peakWhilePlaying(600), await peakWhilePlaying(3600)];
console.log(`Six times the recording takes ${(hour / short).toFixed(2)} times the memory.`);
await browser.close();
