//! Creating, changing, recovering and deleting accounts.

pub(super) mod account;
pub(super) mod alert_address;
pub(super) mod invitations;
pub(super) mod management;
pub(super) mod passwords;
pub(super) mod recovery;
pub(super) mod registration;
pub(super) mod roles;
