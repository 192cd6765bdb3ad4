// From a handle at the reference PDS to a push. tests/it/reference_pds.rs sets the scene: a public
// hold whose crew is `*.test`.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { finish } from "./browser.mjs";
import { answerAtPds } from "./pds.mjs";
import { PASSWORD, Person, scene } from "./people.mjs";

const { portal, pds } = scene;
const [alice, bob, carol] = await Promise.all(["alice", "bob", "carol"].map(Person.named));

const ask = (method, query) => fetch(`${pds}/xrpc/com.atproto.${method}?${new URLSearchParams(query)}`);
const { did } = await (await ask("identity.resolveHandle", { handle: "alice.test" })).json();

async function recordsOnceThereAre(count, kind) {
  for (let tries = 0; ; tries++) {
    const { records } = await (await ask("repo.listRecords", { repo: did, collection: `io.atcr.${kind}` })).json();
    if (records.length === count) return records.map(({ value }) => value);
    assert.ok(tries < 600, `there are ${records.length} of ${kind}, and not ${count}`);
    await sleep(100);
  }
}

async function goesToThePds(person, button, answer) {
  await person.fills({ Handle: `@${person.name}.test` });
  await person.page.getByRole("button", { name: button }).click();
  await answerAtPds(person.page, PASSWORD, answer);
}

async function signsInAndPushes() {
  await alice.logsIn(async () => {
    await alice.inspects("atproto-sign-in");
    await goesToThePds(alice, "Continue with your handle");
  });
  await alice.purser("credential-helper install");
  await alice.pushes("alice.test/app:v1");

  const [tag] = await recordsOnceThereAre(1, "tag");
  const index = (await recordsOnceThereAre(4, "manifest")).find(({ digest }) => digest === tag.manifestDigest);
  assert.deepEqual([tag.repository, tag.tag, index.manifests[1].platform.architecture], ["app", "v1", "arm64"]);
  const blob = await (await ask("sync.getBlob", { did, cid: index.manifestBlob.ref.$link })).arrayBuffer();
  assert.equal(`sha256:${createHash("sha256").update(Buffer.from(blob)).digest("hex")}`, index.digest);
}

async function aPrivatePushLeavesNothing() {
  await alice.page.goto(`${portal}/account`);
  await alice.presses("Create the repository", { "Name\\s*$": "alice.test/secret" });
  await alice.pushes("alice.test/secret:v1");

  // Once a later change has arrived, the job has seen the push too.
  await alice.presses("Repositories");
  await alice.presses("alice.test/app");
  await alice.presses("☆ Star");
  await alice.inspects("atproto-starred");
  await alice.presses("ATProto");
  await alice.presses("Set as default");
  await recordsOnceThereAre(1, "star");
  await recordsOnceThereAre(1, "sailor.profile");
  await alice.page.reload();
  await alice.inspects("atproto-identity");
  assert.ok(!(await (await ask("sync.getRepo", { did })).text()).includes("secret"));
  assert.equal((await (await ask("sync.listBlobs", { did })).json()).cids.length, 4);
}

async function turningPrivateTakesItBack() {
  await alice.presses("alice.test/app");
  await alice.presses("Access");
  await alice.sees("*.test");
  await alice.inspects("atproto-reach");
  await alice.presses("Change", { Visibility: "private" });
  for (const kind of ["tag", "star", "manifest"]) await recordsOnceThereAre(0, kind);
  assert.deepEqual((await (await ask("sync.listBlobs", { did })).json()).cids, []);
}

async function refusesConsent() {
  await bob.page.goto(`${portal}/account`);
  await bob.isRefused(() => goesToThePds(bob, "Continue with your handle", "Deny access"), "turned down at your server");
  await bob.inspects("atproto-turned-back");
  await bob.presses("Start again");
  await bob.sees("Continue with your handle");
}

async function linksAnAccount() {
  await carol.page.goto(`${portal}/account/atproto`);
  await carol.presses("Sign in", { Username: "carol", Password: PASSWORD });
  await carol.inspects("atproto-link");
  // An answer of 204 leaves the browser where it is, on the page that is otherwise gone at once.
  await carol.page.route(`${pds}/oauth/authorize?*`, (route) => route.fulfill({ status: 204 }), { times: 1 });
  await Promise.all([carol.page.waitForResponse((it) => it.status() === 204), carol.presses("Link the handle", { Handle: "carol.test" })]);
  await carol.inspects("atproto-leaving");
  await carol.page.getByRole("link", { name: "Continue to" }).click();
  await answerAtPds(carol.page, PASSWORD);
  await carol.sees("carol.test is linked to this account.");
}

await signsInAndPushes();
await aPrivatePushLeavesNothing();
await turningPrivateTakesItBack();
await refusesConsent();
await linksAnAccount();
await finish();
