//! Runs ATProto's official test vectors, from github.com/bluesky-social/atproto-interop-tests
//! (CC0). `tests/full.sh` includes these tests when `ATPROTO_FIXTURES` points to a checkout of that
//! repository.

use std::collections::BTreeSet;
use std::path::Path;
use std::str::FromStr;

use data_encoding::{BASE64_NOPAD, HEXLOWER};
use ipld_core::cid::multibase::Base;
use ipld_core::ipld::Ipld;
use serde_json::Value;

use super::keys::{CommitKey, PublicKey};
use super::repo::{Block, Node, Tree, height, shared_prefix};
use super::{AtUri, Datetime, Link, Nsid, RecordKey, Tid};
use crate::types::{AtIdentifier, Did, Handle};

fn read(name: &str) -> String {
    let folder = std::env::var("ATPROTO_FIXTURES").expect("ATPROTO_FIXTURES names no folder");
    std::fs::read_to_string(Path::new(&folder).join(name)).unwrap()
}

fn lines(name: &str) -> Vec<String> {
    let text = read(name);
    let lines: Vec<_> = text
        .lines()
        .filter(|it| !it.is_empty() && !it.starts_with("# ") && *it != "#")
        .map(str::to_owned)
        .collect();
    assert!(!lines.is_empty(), "{name}");
    lines
}

fn cases(name: &str) -> Vec<Value> {
    let cases: Vec<Value> = serde_json::from_str(&read(name)).unwrap();
    assert!(!cases.is_empty(), "{name}");
    cases
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn texts(value: &Value) -> impl Iterator<Item = &str> {
    value.as_array().unwrap().iter().map(text)
}

fn base64(value: &Value) -> Vec<u8> {
    BASE64_NOPAD.decode(text(value).trim_end_matches('=').as_bytes()).unwrap()
}

fn check_syntax<T: FromStr>(kind: &str) {
    for (ending, is_valid) in [("valid", true), ("invalid", false)] {
        for line in lines(&format!("syntax/{kind}_syntax_{ending}.txt")) {
            assert_eq!(line.parse::<T>().is_ok(), is_valid, "{kind}: {line:?}");
        }
    }
}

/// Skips the vectors for language tags and generic URIs, because Purser parses neither.
#[test]
#[ignore = "needs ATPROTO_FIXTURES"]
fn syntax() {
    check_syntax::<AtIdentifier>("atidentifier");
    check_syntax::<AtUri>("aturi");
    check_syntax::<Link>("cid");
    check_syntax::<Datetime>("datetime");
    check_syntax::<Did>("did");
    check_syntax::<Handle>("handle");
    check_syntax::<Nsid>("nsid");
    check_syntax::<RecordKey>("recordkey");
    check_syntax::<Tid>("tid");
    for line in lines("syntax/datetime_parse_invalid.txt") {
        assert!(line.parse::<Datetime>().is_err(), "{line}");
    }
}

#[test]
#[ignore = "needs ATPROTO_FIXTURES"]
fn signatures_and_keys() {
    for case in cases("crypto/signature-fixtures.json") {
        let key =
            PublicKey::read("Multikey", text(&case["publicKeyDid"]).trim_start_matches("did:key:"))
                .unwrap();
        let legacy = PublicKey::read(text(&case["didDocSuite"]), text(&case["publicKeyMultibase"]));
        assert_eq!((legacy.as_ref(), key.algorithm()), (Some(&key), text(&case["algorithm"])));
        let is_valid =
            key.has_signed(&base64(&case["messageBase64"]), &base64(&case["signatureBase64"]));
        assert_eq!(is_valid, case["validSignature"], "{}", case["comment"]);
    }
    for case in cases("crypto/w3c_didkey_K256.json") {
        let secret = HEXLOWER.decode(text(&case["privateKeyBytesHex"]).as_bytes()).unwrap();
        let key = CommitKey::from_bytes(secret.as_array().unwrap()).unwrap().public();
        assert_eq!(format!("did:key:{}", key.multikey()), case["publicDidKey"]);
    }
    for case in cases("crypto/w3c_didkey_P256.json") {
        let secret = Base::Base58Btc.decode(text(&case["privateKeyBytesBase58"])).unwrap();
        let key =
            PublicKey::P256(*p256::ecdsa::SigningKey::from_slice(&secret).unwrap().verifying_key());
        assert_eq!(format!("did:key:{}", key.multikey()), case["publicDidKey"]);
    }
}

#[test]
#[ignore = "needs ATPROTO_FIXTURES"]
fn blocks() {
    for case in cases("data-model/data-model-fixtures.json") {
        let block = Block::holding(base64(&case["cbor_base64"])).unwrap();
        assert_eq!(block.cid.to_string(), case["cid"]);
        assert_eq!(Block::of(&block.decode::<Ipld>().unwrap()).unwrap().cid, block.cid);
        // Purser builds its records from JSON without CID links or byte strings, so skip the cases
        // that use those (`$link`, `$bytes`).
        if !case["json"].to_string().contains('$') {
            assert_eq!(Block::of(&case["json"]).unwrap().cid, block.cid);
        }
    }
}

#[test]
#[ignore = "needs ATPROTO_FIXTURES"]
fn trees_and_their_proofs() {
    for case in cases("mst/key_heights.json") {
        assert_eq!(height(text(&case["key"])), case["height"], "{case}");
    }
    for key in lines("mst/example_keys.txt") {
        assert_eq!(Some(height(&key)), key.chars().nth(1).unwrap().to_digit(10), "{key}");
    }
    for case in cases("mst/common_prefix.json") {
        assert_eq!(shared_prefix(text(&case["left"]), text(&case["right"])), case["len"], "{case}");
    }
    for case in cases("firehose/commit-proof-fixtures.json") {
        let (empty, value) =
            (Node::default().block().unwrap(), text(&case["leafValue"]).parse().ok());
        let mut tree = Tree::at(empty.cid);
        tree.supply(&empty).unwrap();
        texts(&case["keys"]).for_each(|key| tree.set(key, value).unwrap());
        assert_eq!(tree.root().to_string(), case["rootBeforeCommit"], "{}", case["comment"]);

        texts(&case["adds"]).for_each(|key| tree.set(key, value).unwrap());
        texts(&case["dels"]).for_each(|key| tree.set(key, None).unwrap());
        assert_eq!(tree.root().to_string(), case["rootAfterCommit"], "{}", case["comment"]);
        let changed = texts(&case["adds"]).chain(texts(&case["dels"]));
        let proof: BTreeSet<_> =
            changed.flat_map(|key| tree.around(key)).map(|cid| cid.to_string()).collect();
        assert_eq!(
            proof,
            texts(&case["blocksInProof"]).map(str::to_owned).collect(),
            "{}",
            case["comment"]
        );
    }
}
