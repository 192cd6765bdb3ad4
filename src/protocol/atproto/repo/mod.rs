//! A repository's formats: blocks, the tree over them, signed commits, CAR files and stream frames.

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
