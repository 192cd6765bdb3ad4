//! The gate without a database. It verifies JWTs and applies the policy file, but has no knowledge
//! of Purser accounts or the crew.

use crate::error::Result;
use crate::services::seal;

use super::FactSources;
use crate::platform::clock::{SharedClock, SystemClock};
use crate::platform::config::{AtprotoSettings, GateSettings, OutboundSettings};
use crate::platform::jose::Jwt;
use crate::policy::{Actor, Demands, GateFacts, Guest, Permit, authorize, can};
use crate::protocol::atproto::{Resolver, ServiceToken};
use crate::protocol::jwt::{self, Issuers, Presented, Replays};

pub struct Standalone {
    settings: GateSettings,
    clock: SharedClock,
    issuers: Issuers,
    resolver: Option<Resolver>,
    replays: Replays,
}

impl Standalone {
    pub fn new(settings: GateSettings, atproto: Option<AtprotoSettings>) -> Result<Self> {
        let clock = SystemClock::shared();
        let issuers = Issuers::new(&settings.issuers, &OutboundSettings::default(), clock.clone())?;
        let resolver = atproto.map(|it| Resolver::new(&it, clock.clone())).transpose()?;
        Ok(Self { settings, clock, issuers, resolver, replays: Replays::default() })
    }

    pub async fn admit(
        &self,
        presented: Presented<'_>,
        demands: Demands,
    ) -> Result<Permit<can::PassGate>> {
        let (actor, now) = (Actor::Guest(seal(self.guest(presented).await?)), self.clock.now());
        let sources = FactSources { hold: None, resolver: self.resolver.as_ref() };
        let facts = sources
            .complete(&actor, GateFacts::new(demands, self.settings.roles.clone()), now)
            .await?;
        Ok(authorize(&actor, facts, now)?)
    }

    async fn guest(&self, presented: Presented<'_>) -> Result<Guest> {
        let (jwt, now) = (Jwt::parse(presented.token)?, self.clock.now());
        if jwt.is_self_signed() {
            let token = presented
                .as_service_token(&self.settings.service_audiences, self.resolver.as_ref())
                .await?;
            return match token.is_for_several_methods
                || self.replays.is_first(&token.issuer, token.id()?)
            {
                true => Ok(jwt::self_signed(token.issuer, now)),
                false => Err(ServiceToken::replayed()),
            };
        }
        self.issuers.verify(&jwt).await?;
        presented.check_binding(jwt.bound_to()?.as_deref(), &self.replays, now)?;
        // A token that a Purser server issued for an account without a DID has the account ID as
        // `sub`, plus a `username` claim.
        let account =
            || Some((jwt.text("sub")?.parse().ok()?, jwt.text("username")?.parse().ok()?));
        Ok(match account() {
            Some(account) => Guest { account: Some(account), ..jwt.guest(None) },
            None => jwt.guest(Some(jwt.did()?)),
        })
    }
}
