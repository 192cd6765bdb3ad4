//! Lists which services react to which events.

use super::Services;
use crate::platform::events::Events;
use crate::services::evidence::IncidentPurged;
use crate::services::hold::{PullAccessChanged, RepositoryDeleted};
use crate::services::identity::events::{
    AccountCreated, DidAccountDeleted, DidAuthenticated, DidUnlinked, RegistrationDiscarded,
};
use crate::services::registry::ContentChanged;

impl Services {
    pub(super) fn subscribe(&self, events: &Events) {
        events.subscribe::<AccountCreated>(self.hold.clone());
        events.subscribe::<RegistrationDiscarded>(self.hold.clone());
        events.subscribe::<DidAccountDeleted>(self.hold.clone());
        events.subscribe::<DidAccountDeleted>(self.gate.clone());
        events.subscribe::<DidAuthenticated>(self.pds_client.clone());
        events.subscribe::<DidUnlinked>(self.hold.clone());
        events.subscribe::<DidUnlinked>(self.pds_client.clone());
        events.subscribe::<PullAccessChanged>(self.pds_client.clone());
        events.subscribe::<RepositoryDeleted>(self.registry.clone());
        events.subscribe::<ContentChanged>(self.pds_client.clone());
        events.subscribe::<IncidentPurged>(self.sharing.clone());
    }
}
