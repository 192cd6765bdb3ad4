//! A node of the Merkle search tree, and its DAG-CBOR encoding.

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::{Block, Cid};
use crate::error::{Error, Result};

#[derive(Clone, Debug)]
pub enum Item {
    Leaf(String, Cid),
    /// A child node one layer down, which holds the keys that sort between the adjacent leaves.
    Subtree(Cid),
}

/// A tree node's leaves and subtrees, sorted by key. Two subtrees are never adjacent.
#[derive(Clone, Debug, Default)]
pub struct Node(pub Vec<Item>);

#[derive(Serialize, Deserialize)]
struct EncodedNode {
    #[serde(rename = "l")]
    left: Option<Cid>,
    #[serde(rename = "e")]
    entries: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    /// The length, in bytes, of the prefix that this key shares with the previous entry's key.
    #[serde(rename = "p")]
    shared: usize,
    #[serde(rename = "k", with = "serde_bytes")]
    rest: Vec<u8>,
    #[serde(rename = "v")]
    value: Cid,
    #[serde(rename = "t")]
    right: Option<Cid>,
}

/// A node's items, split at the position where a key is or would be inserted.
pub(super) struct Split {
    pub before: Vec<Item>,
    /// The subtree directly before the key. If the node lacks the key, this is the subtree whose
    /// range covers the key.
    pub below: Option<Cid>,
    /// `None` if the node lacks the key. Otherwise holds the subtree directly after the key, if
    /// any.
    pub after_key: Option<Option<Cid>>,
    pub after: Vec<Item>,
}

/// Returns the tree layer for `key`: the number of leading zero bits in its SHA-256 hash, halved.
pub fn height(key: &str) -> u32 {
    let hash = digest(&SHA256, key.as_bytes());
    hash.as_ref().first_chunk().map_or(0, |start| u128::from_be_bytes(*start).leading_zeros() / 2)
}

pub fn shared_prefix(a: &str, b: &str) -> usize {
    a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count()
}

impl Item {
    pub fn subtree(&self) -> Option<Cid> {
        match self {
            Self::Subtree(cid) => Some(*cid),
            Self::Leaf(..) => None,
        }
    }
}

impl Node {
    pub fn read(block: &Block) -> Result<Self> {
        let EncodedNode { left, entries } = block.decode()?;
        let (mut items, mut key) = (Vec::from_iter(left.map(Item::Subtree)), Vec::new());
        for Entry { shared, rest, value, right } in entries {
            key.truncate(shared);
            key.extend(rest);
            items.push(Item::Leaf(String::from_utf8(key.clone()).map_err(Error::internal)?, value));
            items.extend(right.map(Item::Subtree));
        }
        Ok(Self(items))
    }

    pub fn block(&self) -> Result<Block> {
        let (mut stored, mut previous) = (EncodedNode { left: None, entries: Vec::new() }, "");
        for item in &self.0 {
            match (item, stored.entries.last_mut()) {
                (Item::Subtree(cid), None) => stored.left = Some(*cid),
                (Item::Subtree(cid), Some(entry)) => entry.right = Some(*cid),
                (Item::Leaf(key, value), _) => {
                    let shared = shared_prefix(previous, key);
                    let rest = key.bytes().skip(shared).collect();
                    stored.entries.push(Entry { shared, rest, value: *value, right: None });
                    previous = key;
                }
            }
        }
        Block::of(&stored)
    }

    /// Returns the node's layer in the tree, or `None` if the node has no leaf to derive it from.
    pub(super) fn layer(&self) -> Option<u32> {
        self.0.iter().find_map(|item| match item {
            Item::Leaf(key, _) => Some(height(key)),
            Item::Subtree(_) => None,
        })
    }

    pub(super) fn split_at_key(&self, key: &str) -> Split {
        let mut before = self.0.clone();
        let position =
            before.iter().position(|item| matches!(item, Item::Leaf(found, _) if **found >= *key));
        let mut after = before.split_off(position.unwrap_or(before.len()));
        let is_here = matches!(after.first(), Some(Item::Leaf(found, _)) if found == key);
        let after_key = is_here.then(|| {
            after.remove(0);
            take_first_subtree(&mut after)
        });
        Split { below: take_last_subtree(&mut before), before, after_key, after }
    }
}

pub(super) fn take_first_subtree(items: &mut Vec<Item>) -> Option<Cid> {
    items.first()?.subtree().inspect(|_| drop(items.remove(0)))
}

pub(super) fn take_last_subtree(items: &mut Vec<Item>) -> Option<Cid> {
    items.last()?.subtree().inspect(|_| drop(items.pop()))
}
