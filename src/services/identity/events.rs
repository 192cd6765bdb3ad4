//! The events that `identity` emits. Each is emitted inside the transaction that makes the change.

use crate::types::{AccountId, Did, Username};

pub struct AccountCreated {
    pub account_id: AccountId,
    pub username: Username,
}

/// An account that nobody finished creating is about to be deleted.
pub struct RegistrationDiscarded {
    pub account_id: AccountId,
}

/// An account that has a DID is about to be deleted. Foreign keys delete the rows that refer to the
/// account's ID, so subscribers only need to delete the rows that refer to the DID.
pub struct DidAccountDeleted {
    pub did: Did,
}

/// The DID's owner has authenticated at their PDS, to sign in or to link the DID to an account.
pub struct DidAuthenticated {
    pub did: Did,
}

pub struct DidUnlinked {
    pub account_id: AccountId,
    pub did: Did,
}
