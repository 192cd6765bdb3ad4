// Does a dashboard page cost more in a store ten times the size? tests/bench/scale.sh runs this.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { compare, serve } from "./measure.mjs";
import { signIn } from "./pages.mjs";
import { nameOf, population } from "./population.mjs";
import { PASSWORD, idOf, newStore, postgres, purser } from "./store.mjs";

async function dashboardWith(accounts) {
  const { data, env, ask, fill } = newStore(`accounts_${accounts}`);
  const link = Buffer.from(ask(`SELECT ${postgres ? "encode(link, 'hex')" : "hex(link)"} FROM audit_entries;`), "hex");
  await fill(population({ accounts, macKey: readFileSync(`${data}/keys/mac.key`), head: { sequence: 1, link } }));
  const { server, ready } = await serve(purser, env);
  while (Number(ask("SELECT digested FROM oversight;")) < accounts * 10) await sleep(1000);

  const request = await signIn(`http://${ready.admin_listen}`, "/admin", "admin", PASSWORD);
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
  "What it keeps": `/repositories/${idOf("repo", 2)}/retention?trial=yes&keep_last=1`,
  Storage: "/storage",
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

await compare(["10,000", "100,000"], [small.request, large.request], 2, pages);

const began = performance.now();
await large.request("/audit/verify", {});
const seconds = (performance.now() - began) / 1000;
assert.match(await large.request("/audit"), /Chain intact/);
console.log(`Checking the chain of a million entries takes ${seconds.toFixed(1)} s.`);
await Promise.all([small, large].map(({ server }) => server.kill() && once(server, "exit")));
