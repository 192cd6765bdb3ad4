//! Writes CAR (content-addressable archive) v1 files: a header, then one section per block.

use serde::Serialize;

use super::block::encode;
use super::{Block, Cid};
use crate::error::Result;

pub const MEDIA_TYPE: &str = "application/vnd.ipld.car";

/// Encodes the start of a CAR file: a header that names `commit` as the root, then the commit
/// block.
pub fn beginning(commit: &Block) -> Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Header {
        roots: [Cid; 1],
        version: u8,
    }
    let header = length_prefixed(&encode(&Header { roots: [commit.cid], version: 1 })?);
    Ok([header, section(commit)].concat())
}

pub fn section(block: &Block) -> Vec<u8> {
    length_prefixed(&[&block.cid.to_bytes(), &block.content[..]].concat())
}

pub fn whole<'a>(commit: &Block, others: impl IntoIterator<Item = &'a Block>) -> Result<Vec<u8>> {
    Ok(beginning(commit)?.into_iter().chain(others.into_iter().flat_map(section)).collect())
}

/// Prefixes `bytes` with their length as an unsigned varint (7 bits per byte, lowest bits first).
fn length_prefixed(bytes: &[u8]) -> Vec<u8> {
    let (mut framed, mut length) = (Vec::new(), bytes.len());
    while length >= 0x80 {
        framed.push(length as u8 | 0x80);
        length >>= 7;
    }
    framed.push(length as u8);
    framed.extend(bytes);
    framed
}
