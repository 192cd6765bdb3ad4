//! An owner's list of verified contacts. `docs/safety/formats.md` specifies its MAC.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{AccountId, InvitationId, RecipientKey, sql_as};

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct VerifiedList {
    /// The owner's key that authenticates the list.
    pub public_key: RecipientKey,
    /// Rises with each change, so that a device can tell when it is given an older list.
    pub version: u32,
    pub contacts: Vec<ListedContact>,
    /// The invitations through which a contact may still join.
    pub invitations: Vec<InvitationId>,
    pub mac: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ListedContact {
    pub account_id: AccountId,
    pub public_key: RecipientKey,
}

impl VerifiedList {
    pub fn empty(public_key: RecipientKey) -> Self {
        Self {
            public_key,
            version: 0,
            contacts: Vec::new(),
            invitations: Vec::new(),
            mac: String::new(),
        }
    }
}

sql_as!(
    [] VerifiedList,
    String,
    |list: &VerifiedList| serde_json::json!(list).to_string(),
    |text: String| Ok(serde_json::from_str(&text)?)
);
