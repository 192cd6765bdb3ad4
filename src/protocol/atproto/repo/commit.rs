//! The signed statement of what a repository holds.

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
    /// The root of the tree.
    pub data: Cid,
    pub rev: Tid,
    version: u8,
    /// Always null since version 3, and never left out.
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
