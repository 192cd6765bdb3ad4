//! The data formats of an ATProto repository.
//!
//! - A *block* is a DAG-CBOR value, and its *CID* is an identifier derived from its hash.
//! - The *tree* is a Merkle search tree (MST) that maps record paths to the CIDs of records.
//! - A *commit* signs the root of the tree.
//! - A *CAR file* is an archive of blocks.
//! - A *frame* is one message of the repository's event stream.

mod block;
pub mod car;
mod commit;
pub mod frames;
mod node;
mod tree;

pub use ipld_core::cid::Cid;

pub use self::block::Block;
pub use self::commit::Commit;
pub use self::node::{Item, Node};
#[cfg(test)]
pub(super) use self::node::{height, shared_prefix};
pub use self::tree::{Difference, Tree};
