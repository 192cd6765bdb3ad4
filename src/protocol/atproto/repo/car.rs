//! CAR files, version 1: a header, then any number of sections.

use serde::Serialize;

use super::block::encode;
use super::{Block, Cid};
use crate::error::Result;

pub const MEDIA_TYPE: &str = "application/vnd.ipld.car";

/// The header, and the commit that it names as the root.
pub fn beginning(commit: &Block) -> Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Header {
        roots: [Cid; 1],
        version: u8,
    }
    let header = with_length(&encode(&Header { roots: [commit.cid], version: 1 })?);
    Ok([header, section(commit)].concat())
}

pub fn section(block: &Block) -> Vec<u8> {
    with_length(&[&block.cid.to_bytes(), &block.content[..]].concat())
}

pub fn whole<'a>(commit: &Block, others: impl IntoIterator<Item = &'a Block>) -> Result<Vec<u8>> {
    Ok(beginning(commit)?.into_iter().chain(others.into_iter().flat_map(section)).collect())
}

/// Seven bits of the length in each byte, the lowest first.
fn with_length(bytes: &[u8]) -> Vec<u8> {
    let (mut framed, mut length) = (Vec::new(), bytes.len());
    while length >= 0x80 {
        framed.push(length as u8 | 0x80);
        length >>= 7;
    }
    framed.push(length as u8);
    framed.extend(bytes);
    framed
}
