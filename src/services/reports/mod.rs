//! Questions that span the services: who can reach what and why, what goes unused, and how much
//! there is. Nothing here grants anything, and every "who can" is answered by the real policy.

mod census;
mod chain_check;
mod digest;
mod explain;
mod explain_gate;
mod gauges;
mod overview;
mod reach;
mod review;

use std::sync::Arc;

pub use self::chain_check::ChainCheck;
pub use self::explain::{Explanation, Question, Verb};
pub use self::overview::{Measure, Overview};
pub use self::reach::{Audience, Reach};
pub use self::review::{Concern, Finding, RecordKind, Review};
use crate::platform::context::Context;
use crate::services::evidence::Evidence;
use crate::services::gate::Gate;
use crate::services::hold::Hold;
use crate::services::identity::Identity;
use crate::services::sharing::Sharing;

pub struct Reports {
    pub(crate) context: Arc<Context>,
    pub(crate) identity: Arc<Identity>,
    pub(crate) hold: Arc<Hold>,
    pub(crate) evidence: Arc<Evidence>,
    pub(crate) sharing: Arc<Sharing>,
    pub(crate) gate: Arc<Gate>,
}
