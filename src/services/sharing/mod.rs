//! Getting evidence to someone else: contacts and their keys, grants, wrapped keys, links,
//! escalation and break-glass.
//! Keys and algorithm names are opaque here, and no media key ever arrives unwrapped.

mod break_glass;
mod escalation;
mod grants;
mod keys;
mod links;
mod relationships;
mod shared;
mod verified;
mod wrapped_keys;

use std::sync::Arc;

pub use self::break_glass::{Escrow, NewEscrow, NewRelease, Release};
pub use self::escalation::{
    Escalation, EscalationDefault, EscalationState, NewDefault, NewPlan, RunningTimer, Steering,
    Trigger,
};
pub use self::grants::{GrantState, NewSharingGrant, SharingGrant};
pub use self::keys::{KeyChange, KeyKind, KeyState, NewPublicKey, PublicKey};
pub use self::links::{MintedLink, NewLink, ViewerLink};
pub use self::relationships::{Invitation, Relationship, RelationshipState, Transition};
pub use self::shared::{Part, SharedIncident};
pub use self::verified::VerifiedContact;
pub use self::wrapped_keys::{NewWrappedKey, WrappedKey};
use crate::platform::context::Context;
use crate::platform::jobs::Jobs;
use crate::platform::mail::{Mail, Webhook};
use crate::services::evidence::Evidence;

pub struct Sharing {
    context: Arc<Context>,
    evidence: Arc<Evidence>,
    jobs: Jobs,
    mail: Mail,
    webhook: Webhook,
}

impl Sharing {
    pub fn new(context: Arc<Context>, evidence: Arc<Evidence>) -> Arc<Self> {
        let (jobs, mail) = (Jobs::new(context.clone()), Mail::new(context.clone()));
        Arc::new(Self { webhook: Webhook::new(context.clone()), context, evidence, jobs, mail })
    }
}

/// Held by whatever changes an account's contacts, or makes a grant on the strength of them.
fn contacts_lock(owner_id: &str) -> String {
    format!("contacts of {owner_id}")
}
