// Checks a hold's export, its proofs and all of its events as a relay would, with the reference
// implementation. It prints the records that it has found to be signed.
import assert from "node:assert/strict";
import { json } from "node:stream/consumers";
import { Secp256k1Keypair } from "@atproto/crypto";
import { decodeAll } from "@atproto/lex-cbor";
import { MemoryBlockstore, MST, readCarWithRoot, Repo, verifyCommitSig, verifyProofs, verifyRepoCar } from "@atproto/repo";

const { document, car, frames, proofs } = await json(process.stdin);
const [did, key] = [document.id, `did:key:${document.verificationMethod[0].publicKeyMultibase}`];
const bytes = (base64) => new Uint8Array(Buffer.from(base64, "base64"));

async function open(file) {
  const { root, blocks } = await readCarWithRoot(file);
  return Repo.load(new MemoryBlockstore(blocks), root);
}

const { creates } = await verifyRepoCar(bytes(car), did, key);
await assert.rejects(verifyRepoCar(bytes(car), did, (await Secp256k1Keypair.create()).did()));
const exported = await open(bytes(car));
const leaves = new Map(creates.map(({ collection, rkey, cid }) => [`${collection}/${rkey}`, cid]));

// The tree is the one that the reference would have built.
let rebuilt = await MST.create(new MemoryBlockstore());
for (const [path, cid] of leaves) rebuilt = await rebuilt.add(path, cid);
assert.equal(String(await rebuilt.getPointer()), String(exported.commit.data));

for (const [rkey, proof] of proofs) {
  const claim = { collection: "io.atcr.hold.crew", rkey, cid: leaves.get(`io.atcr.hold.crew/${rkey}`) ?? null };
  assert.deepEqual((await verifyProofs(bytes(proof), [claim], did, key)).unverified, []);
}

// Each commit, undone with only the blocks that came with it, must give the one before.
let last;
for (const frame of frames) {
  const [{ t: kind }, event] = decodeAll(bytes(frame));
  if (!event.blocks) continue;
  const repo = await open(event.blocks);
  assert.ok(await verifyCommitSig(repo.commit, key));
  assert.equal(repo.commit.rev, event.rev);
  if (kind === "#commit") {
    let tree = repo.data;
    for (const { action, path, cid, prev } of event.ops) {
      assert.equal(String(await repo.data.get(path)), String(cid));
      assert.ok(!cid || (await repo.storage.has(cid)));
      tree = await { create: () => tree.delete(path), update: () => tree.update(path, prev), delete: () => tree.add(path, prev) }[action]();
    }
    assert.deepEqual([await tree.getPointer(), event.prevData, event.commit].map(String), [last.commit.data, last.commit.data, repo.cid].map(String));
    assert.ok(event.since === last.commit.rev && event.rev > event.since);
  }
  last = repo;
}
assert.equal(String(last.cid), String(exported.cid));

console.log(JSON.stringify(await Promise.all(creates.map(({ collection, rkey }) => exported.getRecord(collection, rkey)))));
