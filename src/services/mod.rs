//! The product's rules. Each service has its own tables and SQL, and knows nothing of HTTP.

pub mod access;
pub mod evidence;
pub mod gate;
pub mod hold;
pub mod hold_repo;
pub mod identity;
pub mod maintenance;
pub mod pds_client;
pub mod registry;
pub mod reports;
pub mod sharing;

use crate::policy::{Delegator, Guest, Link, Principal, Sealable, Sealed};

/// The key for constructing an authenticated actor. Only services have it, so a handler can get such
/// an actor only by passing a credential to a service.
pub struct ActorKey(());

impl Sealable for Principal {
    type Key = ActorKey;
}

impl Sealable for Link {
    type Key = ActorKey;
}

impl Sealable for Delegator {
    type Key = ActorKey;
}

impl Sealable for Guest {
    type Key = ActorKey;
}

fn seal<T: Sealable<Key = ActorKey>>(identity: T) -> Sealed<T> {
    Sealed::new(identity, ActorKey(()))
}
