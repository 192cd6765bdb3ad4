//! Rules about break-glass release, the only procedure by which admins can obtain a recording.

use super::account::require_recent_proof;
use super::server::as_admin;
use super::{Actor, Decision, Facts, Rule};
use crate::types::{AccountId, Flag, IncidentId, ReleaseId, Timestamp, text_enum};

text_enum! {
    ReleaseState {
        Open = "open",
        Vetoed = "vetoed",
        Released = "released",
        Expired = "expired",
    }
}

pub struct EscrowFacts {
    pub incident_id: IncidentId,
    /// Whether the owner has opted in and the incident is not being deleted.
    pub is_escrowed: bool,
}

#[derive(Clone, sqlx_macros::FromRow)]
pub struct ReleaseFacts {
    pub request_id: ReleaseId,
    pub incident_id: IncidentId,
    pub is_escrowed: Flag,
    pub state: ReleaseState,
    pub requested_by: AccountId,
    pub approved_by: Option<AccountId>,
    /// How many of the requester and the approver are still active admins.
    pub active_admins: i64,
    /// When the waiting period ends. `None` until the owner has been emailed.
    pub opens_at: Option<Timestamp>,
}

pub struct VetoFacts {
    /// The incident that the veto link is for, or `None` if the link's token is wrong.
    pub incident_id: Option<IncidentId>,
}

impl Facts for EscrowFacts {
    fn resource_id(&self) -> Option<String> {
        Some(self.incident_id.to_string())
    }
}

impl Facts for ReleaseFacts {
    fn resource_id(&self) -> Option<String> {
        Some(self.incident_id.to_string())
    }
}

impl Facts for VetoFacts {
    fn resource_id(&self) -> Option<String> {
        self.incident_id.as_ref().map(ToString::to_string)
    }
}

pub fn request(actor: &Actor, facts: &EscrowFacts, now: Timestamp) -> Decision {
    fresh_admin(actor, now)
        .and_then(|_| check(facts.is_escrowed, Rule::NotEscrowed))
        .err()
        .unwrap_or(Rule::Admin)
        .into()
}

pub fn approve(actor: &Actor, facts: &ReleaseFacts, now: Timestamp) -> Decision {
    let checked = on_open_request(actor, facts, now)
        .and_then(|admin| check(*admin != facts.requested_by, Rule::SecondAdminRequired));
    checked.err().unwrap_or(Rule::Admin).through(&facts.request_id)
}

pub fn take(actor: &Actor, facts: &ReleaseFacts, now: Timestamp) -> Decision {
    let checked = on_open_request(actor, facts, now).and_then(|admin| {
        let second = facts.approved_by.as_ref().filter(|it| **it != facts.requested_by);
        check(second.is_some() && facts.active_admins == 2, Rule::SecondAdminRequired)?;
        check(*admin == facts.requested_by || Some(admin) == second, Rule::NotReleaser)?;
        check(!now.is_before(facts.opens_at), Rule::WaitingPeriod)
    });
    checked.err().unwrap_or(Rule::TwoAdmins).through(&facts.request_id)
}

/// A veto link needs no account, so admins cannot prevent a veto by locking the owner out.
pub fn veto_by_link(actor: &Actor, facts: &VetoFacts, _: Timestamp) -> Decision {
    match actor {
        Actor::Anonymous | Actor::Account(_) if facts.incident_id.is_some() => Rule::VetoLink,
        Actor::Anonymous | Actor::Account(_) => Rule::WrongVetoLink,
        Actor::Host(_)
        | Actor::System(_)
        | Actor::RegistryClient(..)
        | Actor::Viewer(_)
        | Actor::Service(_)
        | Actor::Guest(_) => actor.wrong_kind(),
    }
    .into()
}

fn on_open_request<'a>(
    actor: &'a Actor,
    facts: &ReleaseFacts,
    now: Timestamp,
) -> Result<&'a AccountId, Rule> {
    let admin = fresh_admin(actor, now)?;
    check(facts.state != ReleaseState::Vetoed, Rule::Vetoed)?;
    check(facts.state == ReleaseState::Open, Rule::RequestEnded)?;
    check(facts.is_escrowed.0, Rule::NotEscrowed).map(|()| admin)
}

/// Requires an admin's recently verified session. The host is denied, because a release must be the
/// decision of two people.
fn fresh_admin(actor: &Actor, now: Timestamp) -> Result<&AccountId, Rule> {
    let admin = &actor.verified(None)?.account_id;
    let rule = require_recent_proof(as_admin(actor, None).into(), actor, now).rule;
    check(rule.allows(), rule).map(|()| admin)
}

fn check(holds: bool, otherwise: Rule) -> Result<(), Rule> {
    holds.then_some(()).ok_or(otherwise)
}
