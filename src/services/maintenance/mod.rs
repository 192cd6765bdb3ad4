//! Maintenance of a whole installation: backup, restore, moving to new backends, integrity checks
//! (`fsck`) and rotation of the encryption key.
//!
//! The *store* is the database. A *blob* is a file in blob storage: image content or an evidence
//! chunk. The *vault* is the folder or bucket that holds the key files.

mod backup;
mod fsck;
mod inventory;
mod restore;
mod rotation;
mod secrets;
mod transfer;

use std::sync::Arc;

pub use self::backup::{BackupLocation, IfNotEmpty};
pub use self::fsck::{Checked, Depth};
pub use self::restore::{move_from, restore};
pub use self::transfer::{Copied, Witness};
use crate::platform::context::Context;

pub struct Maintenance {
    context: Arc<Context>,
}

impl Maintenance {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context }
    }
}
