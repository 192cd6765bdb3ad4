// Does a page of the catalog, or of tags, cost more in a registry ten times the size?
// tests/bench/scale.sh runs this.
import assert from "node:assert/strict";
import { once } from "node:events";
import { compare, serve } from "./measure.mjs";
import { digestOf, idOf, newStore, purser, rows } from "./store.mjs";

const nameOf = (n) => `team${String(n).padStart(5, "0")}/app`;

/** Ten repositories are the crew's and the rest private. Half of the tags are in the first. */
function* population(repositories, outsider) {
  const [namespace, spread] = [(n) => nameOf(n).split("/")[0], repositories / 10];
  yield* rows("namespaces", repositories, (n) => ({ name: namespace(n), personal: 0 }));
  yield* rows("repositories", repositories, (n, created_at) => ({ id: idOf("repo", n), name: nameOf(n), namespace: namespace(n), visibility: n % spread ? "private" : "hold", created_at }));
  yield* rows("manifests", repositories, (n, created_at) => ({ repository_id: idOf("repo", n), digest: digestOf(n), media_type: "x", created_at, content: Buffer.from("{}") }));
  yield* rows("tags", repositories * 10, (n, pushed_at) => {
    const repository = n % 2 ? 0 : (n / 2) % repositories;
    return { repository_id: idOf("repo", repository), name: `v${n}`, digest: digestOf(repository), pushed_at };
  });
  yield* rows("repository_grants", 10, (n, created_at) => ({ id: idOf("grant", n), repository: nameOf(n * spread + 1), namespace: namespace(n * spread + 1), subject: outsider, account_id: outsider, actions: "pull", created_at }));
}

async function registryWith(repositories) {
  const store = newStore(`repositories_${repositories}`);
  for (const name of ["member", "outsider"]) store.host("account", "add", name, "--robot");
  store.host("crew", "add", "member");
  await store.fill(population(repositories, store.ask("SELECT id FROM accounts WHERE username = 'outsider';")));
  const { server, ready } = await serve(purser, store.env);

  async function signIn(name, scope) {
    const headers = { authorization: `Basic ${btoa(`${name}:${store.host("token", "create", name, "--scope", scope)}`)}` };
    const answer = await fetch(`http://${ready.listen}/auth/token?scope=repository:${nameOf(0)}:pull`, { headers });
    return { authorization: `Bearer ${(await answer.json()).token}` };
  }
  const all = "repository:*:pull";
  const callers = { captain: await signIn("admin", all), member: await signIn("member", all), outsider: await signIn("outsider", all), narrow: await signIn("admin", "repository:team0099*:pull") };
  async function request([caller, path, expected]) {
    const { repositories, tags } = await (await fetch(`http://${ready.listen}/v2/${path}`, { headers: callers[caller] })).json();
    assert.equal((repositories ?? tags).length, expected);
  }
  return { server, request };
}

const [small, large] = [await registryWith(1000), await registryWith(10_000)];
await compare(["1,000", "10,000"], [small.request, large.request], 1.5, {
  "Catalog, for the captain": ["captain", "_catalog?n=100", 100],
  "Catalog, far down": ["captain", `_catalog?n=100&last=${nameOf(800)}`, 100],
  "Catalog, for a member who sees ten": ["member", "_catalog?n=100", 10],
  "Catalog, for an outsider with ten grants": ["outsider", "_catalog?n=100", 10],
  "Catalog, for a token scoped to ten": ["narrow", "_catalog?n=100", 10],
  Tags: ["member", `${nameOf(0)}/tags/list?n=100`, 100],
  "Tags, far down": ["member", `${nameOf(0)}/tags/list?n=100&last=v9`, 100],
});
await Promise.all([small, large].map(({ server }) => server.kill() && once(server, "exit")));
