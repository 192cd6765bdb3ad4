//! Getting evidence to someone else: contacts and their keys, grants, wrapped keys, and links.
//! Keys and algorithm names are opaque here, and no media key ever arrives unwrapped.

mod grants;
mod keys;
mod links;
mod relationships;
mod shared;
mod wrapped_keys;

use std::sync::Arc;

pub use self::grants::{GrantState, NewSharingGrant, SharingGrant};
pub use self::keys::{KeyChange, KeyKind, KeyState, NewPublicKey, PublicKey, VerifiedContact};
pub use self::links::{MintedLink, NewLink, ViewerLink};
pub use self::relationships::{Invitation, Relationship, RelationshipState, Transition};
pub use self::shared::{Part, SharedIncident};
pub use self::wrapped_keys::{NewWrappedKey, WrappedKey};
use crate::evidence::Evidence;
use crate::foundation::Foundation;

pub struct Sharing {
    base: Arc<Foundation>,
    evidence: Arc<Evidence>,
}

impl Sharing {
    pub fn new(base: Arc<Foundation>, evidence: Arc<Evidence>) -> Arc<Self> {
        Arc::new(Self { base, evidence })
    }
}

/// Held by whatever changes an account's contacts, or makes a grant on the strength of them.
fn contacts_lock(owner_id: &str) -> String {
    format!("contacts of {owner_id}")
}
