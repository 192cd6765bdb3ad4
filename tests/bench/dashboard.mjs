// Does a dashboard page cost more in a store ten times the size? tests/bench/dashboard.sh runs this.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { totp } from "../web/totp.mjs";
import { inTurn, serve } from "./measure.mjs";
import { idOf, nameOf, population } from "./population.mjs";

const [purser, work, postgres] = process.argv.slice(2);
const ROUNDS = 101;
const LIMIT = 2;

async function dashboardWith(accounts) {
  const data = `${work}/${accounts}`;
  const url = postgres ? postgres.replace(/\w+$/, `accounts_${accounts}`) : "";
  if (postgres) execFileSync("psql", [postgres, "-qc", `CREATE DATABASE accounts_${accounts}`]);
  const shell = postgres ? ["psql", [url, "-qAt", "-v", "ON_ERROR_STOP=1"]] : ["sqlite3", ["-bail", "-cmd", ".timeout 15000", `${data}/purser.db`]];
  const ask = (sql) => execFileSync(...shell, { input: sql, encoding: "utf8" }).trim();
  const env = { PURSER_DATA_DIR: data, PURSER_DATABASE_URL: url, PURSER_LISTEN: "127.0.0.1:0", PURSER_ADMIN_LISTEN: "127.0.0.1:0" };

  const password = "a password for the benchmark";
  execFileSync(purser, ["account", "add", "admin", "--role", "admin"], { env, input: password });
  const link = Buffer.from(ask(`SELECT ${postgres ? "encode(link, 'hex')" : "hex(link)"} FROM audit_entries;`), "hex");
  const filler = spawn(...shell, { stdio: ["pipe", "ignore", "inherit"] });
  const macKey = readFileSync(`${data}/keys/mac.key`);
  await pipeline(population({ accounts, macKey, head: { sequence: 1, link }, isPostgres: !!postgres }), filler.stdin);
  assert.deepEqual(await once(filler, "exit"), [0, null]);

  const { server, ready } = await serve(purser, env);
  while (Number(ask("SELECT digested FROM oversight;")) < accounts * 10) await sleep(1000);

  const cookies = new Map();
  async function request(path, fields) {
    const csrf_token = fields && /name="csrf_token" value="(\w+)"/.exec(await request("/second-factor", undefined))[1];
    let next = `/admin${path}`;
    for (let body = fields && new URLSearchParams({ ...fields, csrf_token }); ; body = undefined) {
      const headers = { cookie: [...cookies].map((pair) => pair.join("=")).join("; ") };
      const response = await fetch(`http://${ready.admin_listen}${next}`, { method: body ? "POST" : "GET", headers, body, redirect: "manual" });
      response.headers.getSetCookie().forEach((line) => cookies.set(...line.split(";")[0].split("=")));
      const text = await response.text();
      if (response.status !== 303) return assert.equal(response.status, 200, path) ?? text;
      next = response.headers.get("location");
    }
  }
  await request("/sign-in", { username: "admin", password });
  const [, secret] = /secret=(\w+)/.exec(await request("/security/totp/start", {}));
  await request("/security/totp", { code: totp(secret) });
  return { server, request };
}

const [small, large] = [await dashboardWith(10_000), await dashboardWith(100_000)];
const daysAgo = (days) => new Date(Date.now() - days * 24 * 3600 * 1000).toISOString();
const cursor = (number, text) => Buffer.from(`${number}:${text}`).toString("base64url");
const pages = {
  Overview: "",
  Accounts: "/accounts",
  "Accounts, far down": `/accounts?cursor=${cursor(0, nameOf(9000))}`,
  "Accounts, by prefix": "/accounts?prefix=user009",
  "An account": `/accounts/${idOf("acct", 7)}`,
  "Adding an account": "/accounts/new",
  Crew: "/crew",
  "Crew, by name": `/crew?find=${nameOf(7)}`,
  Barred: "/barred",
  Repositories: "/repositories",
  "A repository": `/repositories/${idOf("repo", 2)}`,
  "Who can reach it": `/repositories/${idOf("repo", 2)}/access`,
  "Who can reach a private one": `/repositories/${idOf("repo", 3)}/access`,
  Incidents: "/incidents",
  "An incident": `/incidents/${idOf("inc", 10)}`,
  "Audit log": "/audit",
  "Audit log, by username": `/audit?actor=${nameOf(7)}`,
  "Audit log, by account ID": `/audit?actor=${idOf("acct", 7)}`,
  "Audit log, by a name it lacks": "/audit?actor=nobody",
  "Audit log, by a rare action": "/audit?action=server.bootstrap",
  "Audit log, denials": "/audit?outcome=denied",
  "Audit log, denials of an action": "/audit?outcome=denied&action=crew.add",
  "Audit log, a day long ago": `/audit?since=${daysAgo(50)}&until=${daysAgo(49)}`,
  "Audit log, every filter": `/audit?actor=${nameOf(4)}&action=manifest.push&outcome=allowed&since=${daysAgo(50)}&until=${daysAgo(10)}`,
  "Audit log, a busy account's denials": `/audit?actor=${nameOf(4)}&outcome=denied`,
  "Audit log, what a busy account never did": `/audit?actor=${nameOf(4)}&action=crew.add`,
  Explain: `/explain?account=${nameOf(7)}&action=push&resource=${nameOf(8)}/app`,
  "Review, never expires": "/review",
  "Review, unused": "/review?concern=unused",
  Jobs: "/jobs",
  Security: "/security",
};

let worst = 0;
console.log("Page".padEnd(44), "10,000".padStart(9), "100,000".padStart(9), "Ratio".padStart(6));
for (const [name, path] of Object.entries(pages)) {
  const [a, b] = await inTurn(ROUNDS, () => small.request(path), () => large.request(path));
  worst = Math.max(worst, b / a);
  console.log(name.padEnd(44), ...[a, b].map((ms) => `${ms.toFixed(2)} ms`.padStart(9)), (b / a).toFixed(2).padStart(6));
}
if (worst > LIMIT) process.exitCode = 1;
console.log(`The highest ratio is ${worst.toFixed(2)}, which is ${worst <= LIMIT ? "within" : "OVER"} the aim of ${LIMIT}.`);

const began = performance.now();
await large.request("/audit/verify", {});
const seconds = (performance.now() - began) / 1000;
assert.match(await large.request("/audit"), /Chain intact/);
console.log(`Checking the chain of a million entries takes ${seconds.toFixed(1)} s.`);
await Promise.all([small, large].map(({ server }) => server.kill() && once(server, "exit")));
