//! Manages access as a whole, on top of the single changes that `hold` offers.
//!
//! # Terms
//!
//! - **Access file**: a TOML file that declares accounts, teams, crew, bars, grants and settings.
//! - **Item**: one thing that the file can declare, such as one membership or one quota. Its **key**
//!   identifies it, whatever its value.
//! - **Snapshot**: the server's current items.
//! - **Applied item**: an item that an earlier apply declared. Only these are ever *pruned*.
//! - **Impact**: who gains and who loses access by a set of changes.
//! - **Source**: one record that gives a person access: a crew record, a membership or a grant.
//!
//! # Example: `purser apply`
//!
//! 1. `file` parses the text into items, each with its line.
//! 2. `snapshot` reads the server's items, outside any transaction.
//! 3. `plan` compares the two, and keeps only the differences.
//! 4. `write` makes each change through `hold` or `identity`, which authorize and audit it as they would
//!    for a request. All changes share one transaction. A dry run rolls it back, and so finds every error
//!    that the real run would.
//! 5. `warnings` finds changes that do less than they seem to. For a dry run, `impact` runs the policy on
//!    the items before and after the changes.

mod apply;
mod effects;
mod export;
mod file;
mod impact;
mod item;
mod markers;
mod model;
mod plan;
mod snapshot;
mod sources;
mod warnings;
mod write;

use std::sync::Arc;

pub use self::apply::{Applied, ApplyRequest, MAX_FILE_MIB};
pub use self::effects::Status;
pub use self::export::Exported;
pub use self::sources::{Holdings, SourceKind, WhoAmI, Whose};
use crate::platform::context::Context;
use crate::services::hold::Hold;
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;

pub struct Access {
    context: Arc<Context>,
    identity: Arc<Identity>,
    hold: Arc<Hold>,
    hold_repo: Arc<HoldRepo>,
}

impl Access {
    pub fn new(
        context: Arc<Context>,
        identity: Arc<Identity>,
        hold: Arc<Hold>,
        hold_repo: Arc<HoldRepo>,
    ) -> Self {
        Self { context, identity, hold, hold_repo }
    }
}
