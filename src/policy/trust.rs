//! The trust score: 0 to 100, from how and when the caller authenticated. `docs/operating/trust.md`
//! publishes the points.

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::{Actor, Decision, Rule, Server};
use crate::types::{Timestamp, text_enum};

/// The highest allowed `trust.minimum`. The weakest sign-in method scores this much when new, so a
/// step-up always gives a session enough trust.
pub const HIGHEST_MINIMUM: u8 = 70;

const HOUR: Duration = Duration::from_hours(1);
const BY_AGE: [(Duration, i8); 4] = [
    (Duration::from_mins(10), 40),
    (HOUR, 30),
    (HOUR.saturating_mul(4), 20),
    (HOUR.saturating_mul(12), 10),
];
const BY_DID_CHECK: [(Duration, i8); 2] =
    [(HOUR.saturating_mul(24), 10), (HOUR.saturating_mul(30 * 24), 5)];
const WITHOUT_DID: i8 = 10;
const MOVED: i8 = -35;

text_enum! {
    /// How someone last proved who they are.
    AuthMethod as "Way" {
        Password = "password",
        Pds = "atproto",
        Token = "access_token",
        Issuer = "issuer",
        /// Another session approved the sign-in, using the device flow.
        Approval = "device",
        Email = "email",
        RecoveryCode = "recovery_code",
        ServiceKey = "service_key",
        Totp = "totp",
        Certificate = "client_certificate",
        Passkey = "passkey",
    }
}

impl AuthMethod {
    fn points(self) -> i8 {
        match self {
            Self::Password | Self::Pds | Self::Token | Self::Issuer => 30,
            Self::Approval | Self::Email | Self::RecoveryCode | Self::ServiceKey => 40,
            Self::Totp | Self::Certificate => 45,
            Self::Passkey => 50,
        }
    }
}

/// The inputs to a trust score.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Assurance {
    pub method: AuthMethod,
    pub at: Timestamp,
    /// `None` for someone who has no DID.
    pub did_checked_at: Option<Timestamp>,
    /// Whether the request comes from a different network than the last authentication did.
    pub has_moved: bool,
    pub has_second_factor: bool,
    /// The score that a sensitive action requires. Zero for every credential but a session, because
    /// only a session can step up.
    pub minimum: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, ToSchema)]
pub struct Trust {
    pub score: u8,
    pub way: AuthMethod,
    pub parts: TrustParts,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, ToSchema)]
pub struct TrustParts {
    proof: i8,
    age: i8,
    did: i8,
    network: i8,
}

impl Assurance {
    pub fn new(method: AuthMethod, at: Timestamp) -> Self {
        Self {
            method,
            at,
            did_checked_at: None,
            has_moved: false,
            has_second_factor: false,
            minimum: 0,
        }
    }

    /// For a token whose signature also confirms the DID, at the time of signing.
    pub fn for_did(method: AuthMethod, at: Timestamp) -> Self {
        Self { did_checked_at: Some(at), ..Self::new(method, at) }
    }

    pub fn trust(self, now: Timestamp) -> Trust {
        let points = |table: &[(Duration, i8)], since: Timestamp| {
            table.iter().find(|(limit, _)| now < since + *limit).map_or(0, |(_, points)| *points)
        };
        let (proof, age) = (self.method.points(), points(&BY_AGE, self.at));
        let did = self.did_checked_at.map_or(WITHOUT_DID, |at| points(&BY_DID_CHECK, at));
        let network = if self.has_moved { MOVED } else { 0 };
        let score = (proof + age + did + network).try_into().unwrap_or(0);
        Trust { score, way: self.method, parts: TrustParts { proof, age, did, network } }
    }
}

/// Lists the score's parts, such as `totp 45, age 30, did 10, network 0`.
impl fmt::Display for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let TrustParts { proof, age, did, network } = self.parts;
        write!(f, "{} {proof}, age {age}, did {did}, network {network}", self.way)
    }
}

/// Requires step-up if the actor's score is below its minimum. A session with a pending step passes
/// here, so that the action's own rule denies it and names the missing step.
pub fn act_sensitively(actor: &Actor, _: &Server, now: Timestamp) -> Decision {
    let by_score = |assurance: Assurance| match assurance.trust(now).score >= assurance.minimum {
        true => Rule::Trusted,
        false => Rule::StepUpRequired,
    };
    match actor {
        Actor::Account(_) if actor.pending_step().is_some() => Rule::Trusted,
        Actor::Account(principal) => by_score(principal.assurance),
        Actor::Service(delegator) => by_score(delegator.assurance),
        Actor::Host(_) => Rule::Host,
        Actor::Anonymous
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Guest(_) => actor.wrong_kind(),
    }
    .into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp::from_millis(1 << 40);

    #[test]
    fn any_new_proof_is_enough_and_none_is_from_another_network() {
        for &way in AuthMethod::ALL {
            let best = Assurance::new(way, NOW);
            let worst = Assurance { did_checked_at: Some(Timestamp::LONG_AGO), ..best };
            assert!(worst.trust(NOW).score >= HIGHEST_MINIMUM && best.trust(NOW).score <= 100);
            assert!(Assurance { has_moved: true, ..best }.trust(NOW).score < HIGHEST_MINIMUM);
        }
    }

    #[test]
    fn the_manual_has_the_table() {
        let manual = include_str!("../../docs/operating/trust.md");
        for &way in AuthMethod::ALL {
            let row = manual
                .lines()
                .find(|row| row.starts_with('|') && row.contains(&format!("`{way}`")));
            assert!(row.unwrap().ends_with(&format!("| {} |", way.points())), "{way}");
        }
    }
}
