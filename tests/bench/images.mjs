// Do search and the pages of images cost more in a registry ten times the size, also right after a push?
// What does a required signature cost a pull? tests/bench/scale.sh runs this.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { generateKeyPairSync, sign } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { client, compare, median, serve } from "./measure.mjs";
import { signIn, visitor } from "./pages.mjs";
import { DERIVED_ROWS, PASSWORD, digestOf, idOf, newStore, purser, rows, work } from "./store.mjs";

const MANIFEST = "application/vnd.oci.image.manifest.v1+json";
const WORDS = ["api", "web", "worker", "gateway", "ledger", "search", "mailer", "reports", "console", "proxy"];
const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
const namespaceOf = (n) => `team${String(Math.floor(n / 10)).padStart(4, "0")}`;
const nameOf = (n) => `${namespaceOf(n)}/${WORDS[n % 10]}`;
const BUSY = nameOf(0);

/** One repository in ten is private. Half of the tags are in the first, each with its own manifest. */
function* population(repositories, outsider) {
  const repositoryOf = (tag) => idOf("repo", tag % 2 ? 0 : (tag / 2) % repositories);
  const content = (n) => Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType: MANIFEST, layers: [], annotations: { n: `${n}` } }));
  yield* rows("namespaces", repositories / 10, (n) => ({ name: namespaceOf(n * 10), personal: 0 }));
  yield* rows("repositories", repositories, (n, created_at) => ({ id: idOf("repo", n), name: nameOf(n), namespace: namespaceOf(n), visibility: n % 10 === 9 ? "private" : "hold", created_at }));
  yield* rows("manifests", repositories * 10, (n, created_at) => ({ repository_id: repositoryOf(n), digest: digestOf(n), media_type: MANIFEST, created_at, content: content(n) }));
  yield* rows("tags", repositories * 10, (n, pushed_at) => ({ repository_id: repositoryOf(n), name: `build-${String(n).padStart(6, "0")}`, digest: digestOf(n), pushed_at }));
  yield* rows("repository_grants", 10, (n, created_at) => ({ id: idOf("grant", n), repository: nameOf(n * 90), namespace: namespaceOf(n * 90), subject: outsider, account_id: outsider, actions: "pull", created_at }));
  yield DERIVED_ROWS;
}

/** Returns a function that pushes a manifest of one layer, and gives its descriptor. */
function pusher(origin, headers) {
  async function put(method, path, mediaType, body) {
    const response = await fetch(`${origin}/v2/${BUSY}/${path}`, { method, headers: { ...headers, "content-type": mediaType }, body });
    assert.equal(response.status, 201, await response.text());
    return { mediaType, digest: digestOf(body), size: body.length };
  }
  const blob = (mediaType, body) => put("POST", `blobs/uploads/?digest=${digestOf(body)}`, mediaType, body);
  return async (tag, mediaType, content, { annotations, ...more } = {}) => {
    const config = await blob("application/vnd.oci.image.config.v1+json", '{"os":"linux","architecture":"amd64"}');
    const layers = [{ ...(await blob(mediaType, content)), annotations }];
    const manifest = JSON.stringify({ schemaVersion: 2, mediaType: MANIFEST, config, layers, ...more });
    return put("PUT", `manifests/${tag ?? digestOf(manifest)}`, MANIFEST, manifest);
  };
}

/** Pushes `latest`, with a signature and an SBOM of 500 packages, and one untagged image. */
async function pushSignedImage(push) {
  const layer = "application/vnd.oci.image.layer.v1.tar";
  const subject = await push("latest", layer, "a layer");
  const payload = JSON.stringify({ critical: { type: "cosign container image signature", image: { "docker-manifest-digest": subject.digest } } });
  const annotations = { "dev.cosignproject.cosign/signature": sign("sha256", Buffer.from(payload), privateKey).toString("base64") };
  await push(`${subject.digest.replace(":", "-")}.sig`, "application/vnd.dev.cosign.simplesigning.v1+json", payload, { annotations });
  const packages = Array.from({ length: 500 }, (_, n) => ({ name: `lib${n}`, versionInfo: "1.0" }));
  await push(undefined, "application/spdx+json", JSON.stringify({ spdxVersion: "SPDX-2.3", packages }), { subject, artifactType: "application/spdx+json" });
  await push(undefined, layer, "an untagged layer");
}

async function registryWith(repositories) {
  const store = newStore(`images_${repositories}`, { PURSER_RATE_LIMIT__ENABLED: "false" });
  for (const name of ["member", "outsider"]) store.host("account", "add", name);
  store.host("crew", "add", "member");
  await store.fill(population(repositories, store.ask("SELECT id FROM accounts WHERE username = 'outsider';")));
  writeFileSync(`${work}/cosign.pub`, publicKey.export({ type: "spki", format: "pem" }));
  store.host("repo", "set", BUSY, "--signing-key", `release=${work}/cosign.pub`, "--visibility", "public");

  const { server, ready } = await serve(purser, store.env);
  const origin = `http://${ready.listen}`;
  const tokenOf = (name) => store.host("token", "create", name, "--scope", `repository:*:${name === "admin" ? "*" : "pull"}`);
  async function headersOf(name) {
    const answer = await fetch(`${origin}/auth/token?scope=repository:${BUSY}:pull,push`, { headers: { authorization: `Basic ${btoa(`${name}:${tokenOf(name)}`)}` } });
    return { authorization: `Bearer ${(await answer.json()).token}` };
  }
  const api = client(origin, tokenOf("member"));
  const callers = {
    api: async (path) => JSON.stringify(await api("GET", path)),
    visitor: visitor(origin),
    member: await signIn(origin, "/account", "member", PASSWORD),
    outsider: await signIn(origin, "/account", "outsider", PASSWORD),
    admin: await signIn(`http://${ready.admin_listen}`, "/admin", "admin", PASSWORD),
  };
  await pushSignedImage(pusher(origin, await headersOf("admin")));
  const request = async ([caller, path, expected]) => assert.ok((await callers[caller](path)).includes(expected), `${path} lacks ${expected}`);
  return { server, store, origin, request, headersOf };
}

/** Makes each request come right after a new image in the busy repository. */
async function afterAPush({ origin, headersOf, request }) {
  let [push, count] = [undefined, 0];
  async function before() {
    // A registry token lasts only minutes.
    if (count++ % 500 === 0) push = pusher(origin, await headersOf("admin"));
    await push(`new-${count}`, "application/vnd.oci.image.layer.v1.tar", `layer ${count}`);
  }
  return Object.assign((page) => request(page), { before });
}

async function comparePulls({ store, origin, headersOf }) {
  const ratios = [];
  for (let round = 0; round < 9; round++) {
    const rates = {};
    for (const isRequired of round % 2 ? [true, false] : [false, true]) {
      store.host("repo", "set", BUSY, `--require-signature=${isRequired}`);
      const headers = await headersOf("member");
      await sleep(1100);
      assert.equal((await fetch(`${origin}/v2/${BUSY}/manifests/build-000001`, { headers })).status, isRequired ? 403 : 200);
      const report = execFileSync("wrk", ["-t1", "-c32", "-d2s", "-H", `Authorization: ${headers.authorization}`, `${origin}/v2/${BUSY}/manifests/latest`], { encoding: "utf8" });
      assert.doesNotMatch(report, /Non-2xx/);
      rates[isRequired] = Number(/Requests\/sec:\s+(\S+)/.exec(report)[1]);
    }
    ratios.push(rates.true / rates.false);
  }
  console.log(`A warm pull under require_signature has ${median(ratios).toFixed(2)} of its rate. The aim is 0.90.`);
  if (median(ratios) < 0.9) process.exitCode = 1;
}

const tags = `/v1/repositories/${idOf("repo", 0)}/tags?limit=25`;
const pages = {
  "API, a rare name": ["api", "/v1/repositories?q=0042/LED", '"total":1,'],
  "API, a name that one in fifty has": ["api", "/v1/repositories?q=1/w&limit=25", "/worker"],
  "API, a common name": ["api", "/v1/repositories?q=ledger&limit=25", "/ledger"],
  "API, a name that all have": ["api", "/v1/repositories?q=team&limit=25", "/ledger"],
  "API, an absent name": ["api", "/v1/repositories?q=absent", '"total":0,'],
  "API, a hidden name": ["api", "/v1/repositories?q=proxy", '"total":0,'],
  "API, a rare tag": ["api", `${tags}&q=000421`, '"total":1,'],
  "API, a common tag": ["api", `${tags}&q=build`, "build-"],
  Repositories: ["member", "/repositories", "/ledger"],
  "Repositories, by last push": ["member", "/repositories?sort=pushed", "/ledger"],
  "Repositories, a search by pulls": ["member", "/repositories?q=ledger&sort=pulls", "/ledger"],
  "Repositories, for an outsider": ["outsider", "/repositories?q=api&sort=size", "10 repositories"],
  "The front page": ["visitor", "/?q=api", BUSY],
  "A repository": ["member", `/r/${BUSY}`, "docker pull"],
  "A repository, by name": ["visitor", `/r/${BUSY}?sort=name`, "build-000001"],
  "A repository, a search": ["member", `/r/${BUSY}?q=00042`, "build-000421"],
  "Untagged images": ["member", `/r/${BUSY}?view=untagged`, "ntagged image"],
  "An image": ["member", `/r/${BUSY}:latest`, "Signed by"],
  "An image, a package search": ["member", `/r/${BUSY}:latest?q=lib42`, "11 matching packages"],
  "Dashboard, overview": ["admin", "", "Largest repositories"],
  "Dashboard, repositories": ["admin", "/repositories?sort=size", BUSY],
  "Dashboard, signing": ["admin", `/repositories/${idOf("repo", 0)}/signing`, "release"],
  "Dashboard, storage": ["admin", "/storage", "grace period"],
};

const registries = [await registryWith(1000), await registryWith(10_000)];
await compare(["1,000", "10,000"], registries.map((it) => it.request), 2, pages);
console.log("Right after a push:");
await compare(["1,000", "10,000"], await Promise.all(registries.map(afterAPush)), 2, pages);
await comparePulls(registries[1]);
await Promise.all(registries.map(({ server }) => server.kill() && once(server, "exit")));
