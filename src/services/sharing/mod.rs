//! Shares an incident's evidence with people other than its owner.
//!
//! - A *relationship* makes one account the *trusted contact* of another (the owner).
//! - A *contact invitation* is a link that creates a relationship. The *verified list* records which
//!   contacts' keys the owner trusts.
//! - A *grant* gives one contact access to an incident, or to one of its streams. A *dormant* grant
//!   gives no access until the incident escalates.
//! - A *media key* encrypts a recording. A *wrapped key* is a media key that a client has encrypted
//!   for one recipient's public key.
//! - A *viewer link* is a secret URL that gives read access without an account.
//! - *Escalation* activates an incident's dormant grants and alerts the contacts.
//! - *Readiness* says whom an escalation would alert, and whether each of them could play the recording.
//! - *Break-glass* lets two admins obtain an incident whose owner opted in beforehand.
//!
//! The server treats keys and algorithm names as opaque, and never receives an unwrapped media key.

mod break_glass;
mod contact_invitations;
mod escalation;
mod grants;
mod incident_access;
mod keys;
mod links;
mod notifications;
mod readiness;
mod relationships;
mod subscribers;
mod verified_list;
mod wrapped_keys;

use std::sync::Arc;

pub use self::break_glass::{Escrow, NewEscrow, NewRelease, Release};
pub use self::contact_invitations::{
    ContactInvitation, InvitationAcceptance, InvitationPreview, MintedInvitation, NewInvitation,
};
pub use self::escalation::{
    Escalation, EscalationDefault, EscalationState, NewDefault, NewPlan, Plan, SafetyUse, Steering,
    TimerDetails, Trigger,
};
pub use self::grants::{GrantRevocation, GrantState, NewSharingGrant, SharingGrant};
pub use self::incident_access::{LinkContext, Part, SharedIncident};
pub use self::keys::{KeyChange, KeyKind, KeyState, NewPublicKey, PublicKey};
pub use self::links::{MintedLink, NewLink, ViewerLink};
pub use self::readiness::{ModeReadiness, Readiness, ReadinessReport, Recipient};
pub use self::relationships::{Invitation, Relationship, RelationshipState, Transition};
pub use self::verified_list::{VerifiedContacts, VerifiedListChange};
pub use self::wrapped_keys::{NewWrappedKey, WrappedKey};
use crate::platform::context::Context;
use crate::platform::jobs::{JobKind, Jobs, Lane, Retry};
use crate::platform::mail::{Mail, Webhook};
use crate::services::evidence::Evidence;
use crate::services::identity::Identity;
use crate::types::ReleaseId;

/// Emails an owner about a break-glass request, which starts the request's waiting period.
pub const ANNOUNCE_RELEASE: JobKind<ReleaseId> =
    JobKind::new("announce_release", Lane::Mail, Retry::Urgent);

pub struct Sharing {
    context: Arc<Context>,
    evidence: Arc<Evidence>,
    identity: Arc<Identity>,
    jobs: Jobs,
    mail: Mail,
    webhook: Webhook,
}

impl Sharing {
    pub fn new(
        context: Arc<Context>,
        evidence: Arc<Evidence>,
        identity: Arc<Identity>,
    ) -> Arc<Self> {
        let (jobs, mail) = (Jobs::new(context.clone()), Mail::new(context.clone()));
        Arc::new(Self {
            webhook: Webhook::new(context.clone()),
            context,
            evidence,
            identity,
            jobs,
            mail,
        })
    }
}

/// Returns the name of the lock that must be held to change an account's contacts, or to create a
/// grant that depends on those contacts.
fn contacts_lock(owner_id: &str) -> String {
    format!("contacts of {owner_id}")
}
