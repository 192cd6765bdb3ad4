//! Repository blocks: DAG-CBOR bytes, identified by a CID derived from their SHA-256 hash.

use aws_lc_rs::digest::{SHA256, digest};
use ipld_core::cid::multihash::Multihash;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Cid;
use crate::error::{Error, Result};

const DAG_CBOR: u64 = 0x71;
const SHA2_256: u64 = 0x12;

#[derive(Clone)]
pub struct Block {
    pub cid: Cid,
    pub content: Vec<u8>,
}

impl Block {
    pub fn of(value: &impl Serialize) -> Result<Self> {
        Self::holding(encode(value)?)
    }

    pub fn holding(content: Vec<u8>) -> Result<Self> {
        let hash = Multihash::wrap(SHA2_256, digest(&SHA256, &content).as_ref())
            .map_err(Error::internal)?;
        Ok(Self { cid: Cid::new_v1(DAG_CBOR, hash), content })
    }

    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        serde_ipld_dagcbor::from_slice(&self.content).map_err(Error::internal)
    }
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_ipld_dagcbor::to_vec(value).map_err(Error::internal)
}
