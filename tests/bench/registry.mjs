// The registry's speed, as ratios to its peers in the same run. tests/bench/registry.sh runs this.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { Agent, request } from "node:http";
import { dirname } from "node:path";
import { startDirectory } from "./directory.mjs";
import { median } from "./measure.mjs";
import { cpuSeconds, distribution, nginx, purser } from "./servers.mjs";

const [work, ...chosen] = process.argv.slice(2);
const ROUNDS = Number(process.env.ROUNDS ?? 9);
const SECONDS = 2;
const AIM_AGAINST_BASELINE = 0.95;
const MIB = 2 ** 20;
const MANIFEST = "application/vnd.oci.image.manifest.v1+json";

const directory = process.env.BY_HANDLE ? await startDirectory() : undefined;
const baseline = process.env.BASELINE;
const peers = baseline
  ? [{ ...(await purser(baseline, `${work}/peer`, directory)), name: "baseline" }]
  : [await distribution(process.env.PEER_REGISTRY, `${work}/peer`), await nginx(process.env.NGINX, `${work}/nginx`)];
const servers = [await purser(process.env.PURSER, `${work}/purser`, directory), ...peers];
const registries = servers.slice(0, 2);

const agent = new Agent({ keepAlive: true });
const digestOf = (bytes) => `sha256:${createHash("sha256").update(bytes).digest("hex")}`;
const withDigest = (location, digest) => `${location}${location.includes("?") ? "&" : "?"}digest=${digest}`;

/** Gives the answer's `Location`. */
async function call(server, status, method, path, headers, body) {
  const answer = await new Promise((resolve, reject) => request(new URL(path, server.url), { method, headers, agent }, resolve).on("error", reject).end(body));
  const text = (await answer.toArray()).join("");
  assert.equal(answer.statusCode, status, `${server.name}: ${method} ${text}`);
  return answer.headers.location;
}

function imageOf(layer) {
  const config = Buffer.from(JSON.stringify({ os: "linux", architecture: "amd64", rootfs: { type: "layers", diff_ids: [digestOf(layer)] } }));
  const describe = (kind, bytes) => ({ mediaType: `application/vnd.oci.image.${kind}`, digest: digestOf(bytes), size: bytes.length });
  const manifest = { schemaVersion: 2, mediaType: MANIFEST, config: describe("config.v1+json", config), layers: [describe("layer.v1.tar", layer)] };
  return { blobs: [[manifest.layers[0].digest, layer], [manifest.config.digest, config]], manifest: JSON.stringify(manifest) };
}

/** As Docker does it: for each blob a probe, a start, one PATCH and an empty PUT; then the manifest. */
async function push(server, headers, name, tag, { blobs, manifest }) {
  for (const [digest, bytes] of blobs) {
    await call(server, 404, "HEAD", `/v2/${name}/blobs/${digest}`, headers);
    const started = await call(server, 202, "POST", `/v2/${name}/blobs/uploads/`, headers);
    const filled = await call(server, 202, "PATCH", started, { ...headers, "content-type": "application/octet-stream" }, bytes);
    await call(server, 201, "PUT", withDigest(filled, digest), headers);
  }
  await call(server, 201, "PUT", `/v2/${name}/manifests/${tag}`, { ...headers, "content-type": MANIFEST }, manifest);
}

const flagsOf = (headers) => Object.entries(headers).flatMap((pair) => ["-H", pair.join(": ")]);

async function wrk(server, connections, path) {
  const headers = flagsOf({ ...(await server.headersFor("bench/app")), accept: MANIFEST });
  const before = cpuSeconds(server);
  const flags = ["-t1", `-c${connections}`, `-d${SECONDS}s`, "--timeout", "60s", "-s", `${work}/summary.lua`];
  const lines = execFileSync("wrk", [...flags, ...headers, server.url + path], { encoding: "utf8" });
  const [requests, bytes, microseconds, errors] = lines.trim().split("\n").at(-1).split("\t").map(Number);
  assert.equal(errors, 0, `${server.name}: ${lines}`);
  return { requests, mebibytes: bytes / MIB, seconds: microseconds / 1e6, cpu: cpuSeconds(server) - before };
}

const layer = randomBytes(256 * MIB);
const large = imageOf(layer);
const paths = { manifest: "/v2/bench/app/manifests/latest", layer: `/v2/bench/app/blobs/${large.blobs[0][0]}` };
for (const server of registries) await push(server, await server.headersFor("bench/app"), "bench/app", "latest", large);
for (const [path, bytes] of [[paths.manifest, large.manifest], [paths.layer, layer]]) {
  mkdirSync(dirname(`${work}/nginx/root${path}`), { recursive: true });
  writeFileSync(`${work}/nginx/root${path}`, bytes);
}
writeFileSync(`${work}/summary.lua`, "done = function(s) local e = s.errors; print(s.requests, s.bytes, s.duration, e.status + e.read + e.write + e.connect) end");

// Each load gives a figure for each of its rows. A row has its aims: against distribution, and nginx.
const loads = {
  manifest: {
    on: servers,
    rows: [["Manifest by tag, 32 connections (/s)", 30, 0.8]],
    async run(server) {
      const { requests, seconds } = await wrk(server, 32, paths.manifest);
      return [requests / seconds];
    },
  },
  pull: {
    on: servers,
    rows: [["Pull of 256 MiB, 4 connections (MiB/s)", 0.95, 0.95], ["  for each second of server CPU (MiB)", 1.2]],
    async run(server) {
      const { mebibytes, seconds, cpu } = await wrk(server, 4, paths.layer);
      return [mebibytes / seconds, mebibytes / cpu];
    },
  },
  push: {
    on: registries,
    rows: [["Push of 256 MiB (MiB/s)", 2.7]],
    async run(server) {
      randomBytes(16).copy(layer);
      writeFileSync(`${work}/layer`, layer);
      const [digest, headers] = [digestOf(layer), await server.headersFor("bench/app")];
      execFileSync("sync");
      const began = performance.now();
      const started = await call(server, 202, "POST", "/v2/bench/app/blobs/uploads/", headers);
      const flags = ["-fsS", "-X", "PATCH", "-T", `${work}/layer`, "-w", "%header{location}", ...flagsOf({ ...headers, "content-type": "application/octet-stream" })];
      const filled = execFileSync("curl", [...flags, new URL(started, server.url).href], { encoding: "utf8" });
      await call(server, 201, "PUT", withDigest(filled, digest), headers);
      return [256 / ((performance.now() - began) / 1000)];
    },
  },
  images: {
    on: registries,
    rows: [["Small images, 8 clients (/s)", 3.5]],
    async run(server) {
      const names = Array.from({ length: 8 }, (_, client) => `bench/small${client}`);
      const headers = await Promise.all(names.map(server.headersFor));
      const began = performance.now();
      let pushed = 0;
      await Promise.all(names.map(async (name, client) => {
        for (; performance.now() < began + SECONDS * 1000; pushed++) {
          await push(server, headers[client], name, randomBytes(8).toString("hex"), imageOf(randomBytes(16 * 1024)));
        }
      }));
      return [pushed / ((performance.now() - began) / 1000)];
    },
  },
};

/** The ticks so far in which a virtual machine's host ran something else, and all ticks. */
function stolen() {
  const ticks = readFileSync("/proc/stat", "utf8").split(/\s+/).slice(1, 9).map(Number);
  return [ticks[7], ticks.reduce((sum, it) => sum + it)];
}

const atStart = stolen();
const line = (title, ...cells) => console.log(title.padEnd(40), ...cells.map((cell) => cell.padStart(18)));
console.log(execFileSync(baseline ?? process.env.PEER_REGISTRY, ["--version"], { encoding: "utf8" }).trim());
line(`Medians of ${ROUNDS}`, ...servers.map((it) => it.name), ...peers.map((it) => `to ${it.name}`));
for (const name of chosen.length ? chosen : Object.keys(loads)) {
  const { on, rows, run } = loads[name] ?? assert.fail(`the loads are ${Object.keys(loads).join(", ")}`);
  const results = new Map(on.map((server) => [server, []]));
  for (let round = 0; round < ROUNDS; round++) {
    for (const server of round % 2 ? on.toReversed() : on) {
      // So that no server waits for what another left unwritten.
      execFileSync("sync");
      results.get(server).push(await run(server));
    }
  }
  rows.forEach(([title, ...aims], row) => {
    const figures = on.map((server) => median(results.get(server).map((it) => it[row])));
    const ratios = (baseline ? [AIM_AGAINST_BASELINE] : aims).map((aim, peer) => [figures[0] / figures[peer + 1], aim]);
    if (ratios.some(([ratio, aim]) => ratio < aim)) process.exitCode = 1;
    const verdicts = ratios.map(([ratio, aim]) => `${ratio.toFixed(2)} (${ratio < aim ? "UNDER" : "aim"} ${aim})`);
    line(title, ...servers.map((_, at) => figures[at]?.toFixed(0) ?? ""), ...verdicts);
  });
}
if (directory) assert.equal(directory.requests(), baseline ? 4 : 2, "one document and one handle for each Purser, for the whole run");
const [lost, all] = stolen().map((ticks, at) => ticks - atStart[at]);
console.log(`The machine's host took ${((100 * lost) / all).toFixed(1)}% of the time. Past a few percent, run it again.`);
agent.destroy();
await Promise.all(servers.map((server) => server.stop()));
