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
use crate::evidence::Evidence;
use crate::foundation::Foundation;
use crate::gatehouse::Gatehouse;
use crate::hold::Hold;
use crate::identity::Identity;
use crate::sharing::Sharing;

pub struct Oversight {
    pub(super) base: Arc<Foundation>,
    pub(super) identity: Arc<Identity>,
    pub(super) hold: Arc<Hold>,
    pub(super) evidence: Arc<Evidence>,
    pub(super) sharing: Arc<Sharing>,
    pub(super) gatehouse: Arc<Gatehouse>,
}
