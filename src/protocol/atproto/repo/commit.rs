//! Repository commits. A commit signs the root of the record tree, and so the whole repository.

use serde::{Deserialize, Serialize};

use super::block::encode;
use super::{Block, Cid};
use crate::error::Result;
use crate::protocol::atproto::Tid;
use crate::protocol::atproto::keys::CommitKey;
use crate::types::Did;

#[derive(Clone, Serialize, Deserialize)]
pub struct Commit {
    pub did: Did,
    /// The CID of the root node of the Merkle search tree.
    pub data: Cid,
    pub rev: Tid,
    version: u8,
    /// Version 3 of the commit format requires this field to be present and null.
    prev: Option<Cid>,
    #[serde(with = "serde_bytes", skip_serializing_if = "Vec::is_empty")]
    sig: Vec<u8>,
}

impl Commit {
    pub fn sign(did: Did, data: Cid, rev: Tid, key: &CommitKey) -> Result<Block> {
        let unsigned = Self { did, data, rev, version: 3, prev: None, sig: Vec::new() };
        Block::of(&Self { sig: key.sign(&encode(&unsigned)?), ..unsigned })
    }
}
