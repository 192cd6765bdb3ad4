//! Rules about trusted-contact relationships. Only the recipient can accept or decline an invitation,
//! and only the owner can revoke it.

use super::{Actor, Decision, Facts, Rule};
use crate::types::{AccountId, RelationshipId, Timestamp};

#[derive(Clone, Copy)]
pub enum Party {
    Owner,
    Recipient,
}

pub struct RelationshipFacts {
    pub id: RelationshipId,
    pub owner_id: AccountId,
    pub recipient_id: AccountId,
    /// The party who is entitled to make the requested change.
    pub by: Party,
}

impl Facts for RelationshipFacts {
    fn resource_id(&self) -> Option<String> {
        Some(self.id.to_string())
    }
}

pub fn change(actor: &Actor, facts: &RelationshipFacts, _: Timestamp) -> Decision {
    let party = match facts.by {
        Party::Owner => &facts.owner_id,
        Party::Recipient => &facts.recipient_id,
    };
    match actor.verified(None) {
        Ok(principal) if principal.account_id == *party => Rule::OwnAccount,
        Ok(_) => Rule::OtherParty,
        Err(rule) => rule,
    }
    .into()
}
