// Does a list cost more with ten times the teams and accounts? How long does a large apply take, and how
// long does it delay another write? tests/bench/scale.sh runs this.
import assert from "node:assert/strict";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { client, compare, serve } from "./measure.mjs";
import { nameOf } from "./population.mjs";
import { PASSWORD, newStore, purser } from "./store.mjs";

const teamOf = (n) => `team${String(n).padStart(4, "0")}`;
const range = (count, each) => Array.from({ length: count }, (_, n) => each(n));

/** Each team has ten accounts of its own, a repository, and a grant to the next team. "lead" is in ten teams. */
function accessFile(teams) {
  const team = (n) => `[[teams]]
name = "${teamOf(n)}"
admins = ${JSON.stringify(n % (teams / 10) ? [] : ["lead"])}
members = ${JSON.stringify(range(10, (k) => nameOf(n * 10 + k)))}
retention = { keep_last = 20 }
[[repositories]]
name = "${teamOf(n)}/app"
[[grants]]
repository = "${teamOf(n)}/*"
team = "${teamOf((n + 1) % teams)}"
actions = ["pull"]`;
  return [...range(teams * 10, (n) => `[[accounts]]\nname = "${nameOf(n)}"`), ...range(teams, team)].join("\n");
}

/** Prints how long an apply takes. With `write`, another client keeps writing meanwhile. */
async function timed(what, apply, write) {
  let [isDone, longest] = [false, 0];
  const writing = (async () => {
    for (; write && !isDone; await sleep(50)) {
      const began = performance.now();
      await write();
      longest = Math.max(longest, performance.now() - began);
    }
  })();
  const began = performance.now();
  const gaveWay = (error) => (write && error.message.includes("more urgent writes") ? "gave way" : Promise.reject(error));
  const result = await apply().then(({ changes }) => `${changes.length} changes`, gaveWay);
  const seconds = (performance.now() - began) / 1000;
  isDone = true;
  await writing;
  console.log(`${what}: ${result}, ${seconds.toFixed(2)} s.${write ? ` The longest other write took ${longest.toFixed(0)} ms.` : ""}`);
  if (longest > 1000) process.exitCode = 1;
}

async function companyWith(teams) {
  const store = newStore(`teams_${teams}`, { PURSER_RATE_LIMIT__ENABLED: "false", PURSER_SECOND_FACTOR__REQUIRED_FOR: "[]" });
  store.host("account", "add", "lead");
  const { server, ready } = await serve(purser, store.env);
  const origin = `http://${ready.listen}`;
  const tokenOf = (name) => store.host("token", "create", name, "--scope", "admin:access", "--scope", "repository:*:pull");
  const [captain, file] = [client(origin, tokenOf("admin")), accessFile(teams)];
  const session = (await client(origin)("POST", "/v1/auth/login", { username: "lead", password: PASSWORD })).token;
  const write = () => client(origin, session)("PATCH", "/v1/account", { display_name: "Lead" });
    const apply = (dry_run) => () => captain("POST", "/v1/access/apply", { file, dry_run });
  await timed(`A dry run of ${teams} teams, on a busy server`, apply(true), write);
  await timed("The first apply, on a quiet one", apply(false));
  await timed("The second apply, on a busy one", apply(false), write);

// This adds nothing, but updates Postgres's statistics.
  await store.fill([]);
  const callers = { captain, lead: client(origin, tokenOf("lead")), member: client(origin, tokenOf(nameOf(11))) };
  async function request([caller, path, expected]) {
    const [items] = Object.values(await callers[caller]("GET", path)).filter(Array.isArray);
    assert.equal(items?.length, expected, path);
  }
  return { server, request };
}

const [small, large] = [await companyWith(100), await companyWith(1000)];
await compare(["100", "1,000"], [small.request, large.request], 1.5, {
  "Teams, for the captain": ["captain", "/v1/teams", 100],
  "Teams, by prefix": ["captain", "/v1/teams?prefix=team009", 10],
  "Teams, for an admin of ten": ["lead", "/v1/teams", 10],
  "A team's members": ["member", `/v1/teams/${teamOf(1)}/members`, 10],
  "Repositories, for the captain": ["captain", "/v1/repositories", 100],
  "Repositories, for an admin of ten teams": ["lead", "/v1/repositories", 20],
  "Repositories, for a member": ["member", "/v1/repositories", 2],
  "Grants, for the captain": ["captain", "/v1/repository-grants", 100],
  "Grants, for an admin of ten teams": ["lead", "/v1/repository-grants", 20],
  
  "One person's access": ["captain", `/v1/access?who=${nameOf(11)}`, 2],
});
await Promise.all([small, large].map(({ server }) => server.kill() && once(server, "exit")));
