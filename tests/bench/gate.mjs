// Requests a second at the gate with a warm token, as a ratio to the liveness probe. tests/bench/gate.sh runs this.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHmac, randomBytes } from "node:crypto";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { median } from "./measure.mjs";
import { freePort, launch } from "./servers.mjs";

const [program, work] = process.argv.slice(2);
const ROUNDS = Number(process.env.ROUNDS ?? 9);
const AIM = 0.7;
const [secret, password] = [randomBytes(32).toString("hex"), randomBytes(16).toString("hex")];

copyFileSync("deploy/gate/roles.csv", `${work}/roles.csv`);
writeFileSync(`${work}/purser.toml`, `data_dir = "data"
second_factor.required_for = []
rate_limit.enabled = false
${readFileSync("deploy/gate/purser.toml")}
[[gate.issuers]]
hs256_secret = "${secret}"`);
const [settings, privatePort] = [["--config", `${work}/purser.toml`], await freePort()];
const server = await launch("Purser", work, (port) => [program, "serve", "--init", ...settings, "--listen", `127.0.0.1:${port}`, "--admin-listen", `127.0.0.1:${privatePort}`]);
execFileSync(program, ["account", "add", "bench", ...settings], { input: password });

const post = async (path, body, headers) => (await (await fetch(server.url + path, { method: "POST", headers, body: JSON.stringify(body) })).json()).token;
const session = await post("/v1/auth/login", { username: "bench", password });
const signed = [{ alg: "HS256" }, { sub: "did:web:bench.test", scope: "atproto", exp: Date.now() / 1000 + 3600 }].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
const atGate = (token) => [
  ...[`Authorization: Bearer ${token}`, "X-Forwarded-Method: GET", "X-Forwarded-Host: app.test", "X-Forwarded-Uri: /records/42"].flatMap((it) => ["-H", it]),
  `${server.url}/v1/gate/check`,
];
const loads = {
  "/admin/health/live": [`http://127.0.0.1:${privatePort}/admin/health/live`],
  "An issuer's token": atGate(`${signed}.${createHmac("sha256", secret).update(signed).digest("base64url")}`),
  "A session's JWT": atGate(await post("/v1/auth/jwt", {}, { authorization: `Bearer ${session}` })),
  "A session": atGate(session),
};

function rate(request) {
  const report = execFileSync("wrk", ["-t1", "-c32", "-d2s", ...request], { encoding: "utf8" });
  assert.doesNotMatch(report, /Non-2xx|Socket errors/);
  return Number(report.match(/Requests\/sec:\s+(\S+)/)[1]);
}

const rounds = Array.from({ length: ROUNDS }, () => Object.values(loads).map(rate));
Object.keys(loads).forEach((name, at) => {
  const ratio = median(rounds.map((round) => round[at] / round[0]));
  if (ratio < AIM) process.exitCode = 1;
  console.log(name.padEnd(24), `${median(rounds.map((round) => round[at])).toFixed(0)}/s`.padStart(10), `${ratio.toFixed(2)} (${ratio < AIM ? "UNDER" : "aim"} ${AIM})`);
});
await server.stop();
