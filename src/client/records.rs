//! The fields of the server's responses that the client reads. Their string types reject control
//! characters, so they are safe to print.

use serde::{Deserialize, Serialize};

use crate::types::{
    AccountId, ContactId, IncidentId, Label, LinkId, MediaType, PublicKeyId, RelationshipId,
    SharingGrantId, StreamId, Timestamp, Username,
};

#[derive(Serialize, Deserialize)]
pub struct Incident {
    pub id: IncidentId,
    pub status: Label,
    pub client_label: Option<Label>,
    /// Set only if the incident belongs to someone else, who shared it with the caller.
    pub owner_username: Option<Username>,
    pub started_at: Timestamp,
    pub created_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub struct Stream {
    pub id: StreamId,
    pub media_type: MediaType,
    pub status: Label,
    pub chunk_count: u32,
    pub highest_index: u32,
    pub total_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Detail {
    pub incident: Incident,
    pub streams: Vec<Stream>,
}

#[derive(Serialize, Deserialize)]
pub struct Grant {
    pub grant_id: SharingGrantId,
    pub contact_id: ContactId,
    pub contact_public_key_id: PublicKeyId,
    pub data_class: Label,
    pub grant_state: Label,
    pub expires_at: Option<Timestamp>,
}

impl Grant {
    pub fn is_live(&self) -> bool {
        matches!(&*self.grant_state, "active" | "dormant")
    }

    pub fn is_dormant(&self) -> bool {
        &*self.grant_state == "dormant"
    }
}

#[derive(Serialize, Deserialize)]
pub struct Link {
    pub token_id: LinkId,
    pub label: Option<Label>,
    pub revoked: bool,
    pub expires_at: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
pub struct Visit {
    pub at: Timestamp,
    pub action: Label,
    pub actor_id: Label,
    pub actor_name: Option<Username>,
    pub count: u64,
}

#[derive(Deserialize)]
pub struct Relationship {
    pub relationship_id: RelationshipId,
    pub relationship_state: Label,
    pub owner_username: Username,
    pub recipient_account_id: AccountId,
    pub recipient_username: Username,
    /// Newest first.
    pub recipient_keys: Vec<Key>,
}

impl Relationship {
    pub fn is_live(&self) -> bool {
        matches!(&*self.relationship_state, "active" | "pending_invite")
    }
}

#[derive(Deserialize)]
pub struct Key {
    pub public_key_id: PublicKeyId,
    pub contact_id: Option<ContactId>,
    pub recipient_account_id: Option<AccountId>,
    pub public_key: String,
    pub key_state: Label,
}

impl Key {
    pub fn is_active(&self) -> bool {
        &*self.key_state == "active"
    }
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct WrappedKey {
    pub media_key_id: Label,
    pub wrapped_key_ciphertext: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Escalation {
    pub state: Label,
    pub due_at: Option<Timestamp>,
    pub fires_at: Option<Timestamp>,
    pub fired_at: Option<Timestamp>,
}

impl std::fmt::Display for Escalation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.due_at.zip(self.fires_at), self.fired_at) {
            (Some((due, fires)), _) => {
                write!(f, "check in by {}; it escalates at {}", due.to_second(), fires.to_second())
            }
            (None, Some(at)) => write!(f, "it escalated at {}", at.to_second()),
            (None, None) => write!(f, "the timer is {}", self.state),
        }
    }
}
