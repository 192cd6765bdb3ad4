//! Shares an incident's evidence with people other than its owner.
//!
//! - A *relationship* makes one account the *trusted contact* of another (the owner).
//! - A *grant* gives one contact access to an incident, or to one of its streams. A *dormant* grant
//!   gives no access until the incident escalates.
//! - A *media key* encrypts a recording. A *wrapped key* is a media key that a client has encrypted
//!   for one recipient's public key.
//! - A *viewer link* is a secret URL that gives read access without an account.
//! - *Escalation* activates an incident's dormant grants and alerts the contacts.
//! - *Break-glass* lets two admins obtain an incident whose owner opted in beforehand.
//!
//! The server treats keys and algorithm names as opaque, and never receives an unwrapped media key.

mod break_glass;
mod escalation;
mod grants;
mod incident_access;
mod keys;
mod links;
mod relationships;
mod subscribers;
mod verified_contacts;
mod wrapped_keys;

use std::sync::Arc;

pub use self::break_glass::{Escrow, NewEscrow, NewRelease, Release};
pub use self::escalation::{
    Escalation, EscalationDefault, EscalationState, NewDefault, NewPlan, RunningTimer, Steering,
    Trigger,
};
pub use self::grants::{GrantState, NewSharingGrant, SharingGrant};
pub use self::incident_access::{Part, SharedIncident};
pub use self::keys::{KeyChange, KeyKind, KeyState, NewPublicKey, PublicKey};
pub use self::links::{MintedLink, NewLink, ViewerLink};
pub use self::relationships::{Invitation, Relationship, RelationshipState, Transition};
pub use self::verified_contacts::VerifiedContact;
pub use self::wrapped_keys::{NewWrappedKey, WrappedKey};
use crate::platform::context::Context;
use crate::platform::jobs::{JobKind, Jobs, Lane, Retry};
use crate::platform::mail::{Mail, Webhook};
use crate::services::evidence::Evidence;
use crate::types::ReleaseId;

/// Emails an owner about a break-glass request, which starts the request's waiting period.
pub const ANNOUNCE_RELEASE: JobKind<ReleaseId> =
    JobKind::new("announce_release", Lane::Mail, Retry::Urgent);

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

/// Returns the name of the lock that must be held to change an account's contacts, or to create a
/// grant that depends on those contacts.
fn contacts_lock(owner_id: &str) -> String {
    format!("contacts of {owner_id}")
}
