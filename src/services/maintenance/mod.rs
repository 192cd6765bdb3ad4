//! Looking after an installation as a whole: backups, moves, checks, and its encryption key.

mod backup;
mod fsck;
mod inventory;
mod restore;
mod rotation;
mod secrets;
mod transfer;

use std::sync::Arc;

pub use self::fsck::{Checked, Depth};
pub use self::restore::{move_from, restore};
pub use self::transfer::{Copied, Witness};
use crate::platform::context::Context;

pub struct Maintenance {
    pub context: Arc<Context>,
}
