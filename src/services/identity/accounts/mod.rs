//! Accounts: creating, changing, recovering and deleting them.

pub(super) mod account;
mod address;
pub(super) mod alert_address;
pub(super) mod forgotten_password;
pub(super) mod gate_roles;
pub(super) mod invitations;
pub(super) mod management;
pub(super) mod passwordless;
pub(super) mod passwords;
pub(super) mod profile;
pub(super) mod provisioning;
pub(super) mod recovery;
pub(super) mod registration;
