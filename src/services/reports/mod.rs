//! Reports that span several services: who can access what and why, which access goes unused, and
//! how much is stored.
//!
//! Reports never grant access. Every answer about who can do something comes from running the real
//! access policy.
//!
//! - A *measure* is a daily statistic, such as the number of pulls or of accounts.
//! - A *reach* is one account, or group of people, with the actions it may take on a resource.
//! - The *access review* lists access that never expires or goes unused.

mod access_list;
mod audit_rollup;
mod chain_check;
mod explain;
mod explain_gate;
mod explain_image;
mod gauges;
mod overview;
mod review;
mod storage_counts;

use std::sync::Arc;

pub use self::access_list::{Audience, Reach};
pub use self::chain_check::ChainCheck;
pub use self::explain::{Answer, Explanation, Question, Verb};
pub use self::overview::{Measure, Overview};
pub use self::review::{Concern, Finding, RecordKind, Review};
use crate::platform::context::Context;
use crate::services::evidence::Evidence;
use crate::services::gate::Gate;
use crate::services::hold::Hold;
use crate::services::identity::Identity;
use crate::services::registry::Registry;
use crate::services::sharing::Sharing;

pub struct Reports {
    context: Arc<Context>,
    identity: Arc<Identity>,
    hold: Arc<Hold>,
    registry: Arc<Registry>,
    evidence: Arc<Evidence>,
    sharing: Arc<Sharing>,
    gate: Arc<Gate>,
}

impl Reports {
    pub fn new(
        context: Arc<Context>,
        identity: Arc<Identity>,
        hold: Arc<Hold>,
        registry: Arc<Registry>,
        evidence: Arc<Evidence>,
        sharing: Arc<Sharing>,
        gate: Arc<Gate>,
    ) -> Self {
        Self { context, identity, hold, registry, evidence, sharing, gate }
    }
}
