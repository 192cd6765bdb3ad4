//! Every kind of actor against every ability, as one snapshot.
//!
//! Each actor is as privileged as its kind allows: an admin who is also the captain, with every
//! scope. A cell therefore shows the most that an actor of that kind can ever do.

use super::evidence::{abilities, incident};
use super::matrix::{REPOSITORY_ABILITIES, captain, on_repository, other_checks, table};
use super::*;
use crate::types::LinkId;

/// Lists one example for each pattern. The patterns also form a `match`, so the list does not
/// compile unless it covers every kind of actor and every task.
macro_rules! examples {
    ($value:ty: $($pattern:pat => $name:literal, $example:expr;)*) => {{
        let name_of = |value: &$value| match value { $($pattern => $name,)* };
        vec![$({
            let example = $example;
            assert_eq!(name_of(&example), $name);
            ($name, example)
        }),*]
    }};
}

fn system(task: Task) -> Actor {
    Actor::System(Sealed::for_test(task))
}

fn kinds() -> Vec<(&'static str, Actor)> {
    let link = Link { id: LinkId::generate(), incident_id: incident(me()).incident_id, live: true };
    examples! { Actor:
        Actor::Anonymous => "anonymous", Actor::Anonymous;
        Actor::Host(_) => "host", host();
        Actor::System(_) => "system", system(Task::Cleanup);
        Actor::Account(_) => "account", session(Role::Admin, None);
        Actor::RegistryClient(..) => "registry", jwt(Role::Admin, "repository:*:*");
        Actor::Viewer(_) => "viewer", Actor::Viewer(Sealed::for_test(link));
        Actor::Service(_) => "service", service();
        Actor::Guest(_) => "guest", session_jwt(Role::Admin);
    }
}

fn tasks() -> Vec<(&'static str, Task)> {
    examples! { Task:
        Task::Alerting => "Alerting", Task::Alerting;
        Task::AuditCheck => "AuditCheck", Task::AuditCheck;
        Task::Cleanup => "Cleanup", Task::Cleanup;
        Task::Collection => "Collection", Task::Collection;
        Task::EvidenceDeletion => "EvidenceDeletion", Task::EvidenceDeletion;
        Task::KeyRotation => "KeyRotation", Task::KeyRotation;
        Task::Publishing => "Publishing", Task::Publishing;
        Task::Startup => "Startup", Task::Startup;
    }
}

/// Whether the actor has the ability under any of the facts that the other snapshot tests use.
fn is_ever_allowed(actor: &Actor, ability: &str) -> bool {
    // An anonymous caller or a viewer link has no identity, and so cannot be the captain.
    let names_someone = actor.assurance().is_some();
    let standing = if names_someone { captain() } else { Standing::default() };
    let public = repository(&Namespace::Owned(me()), Some(Visibility::Public), &standing);

    let on_repository = REPOSITORY_ABILITIES.into_iter().zip(on_repository(actor, &public));
    let on_incident = abilities().map(|(name, decide)| (name, decide(actor, &incident(me()), NOW)));
    let others =
        other_checks().into_iter().map(|(name, _, decide)| (name, decide(actor, &standing)));
    let decisions: Vec<_> = on_repository
        .chain(on_incident)
        .chain(others)
        .filter(|(name, _)| *name == ability)
        .collect();
    assert!(!decisions.is_empty(), "add {ability} to `other_checks` in matrix.rs");
    decisions.iter().any(|(_, decision)| decision.allowed())
}

#[test]
fn every_kind_of_actor_against_every_ability() {
    let rows = can::ALL.iter().map(|ability| {
        let cell = |(name, actor): (&str, Actor)| {
            let allowed: Vec<_> = match actor {
                Actor::System(_) => {
                    tasks().into_iter().map(|(name, it)| (name, system(it))).collect()
                }
                actor => vec![(name, actor)],
            };
            let allowed = allowed.iter().filter(|(_, actor)| is_ever_allowed(actor, ability));
            let names: Vec<_> = allowed.map(|(name, _)| *name).collect();
            if names.is_empty() { ".".to_owned() } else { names.join(",") }
        };
        std::iter::once((*ability).to_owned()).chain(kinds().into_iter().map(cell)).collect()
    });
    let headings = kinds().into_iter().map(|(name, _)| name.to_uppercase());
    let text =
        table(std::iter::once("ABILITY".to_owned()).chain(headings).collect(), rows.collect());
    insta::assert_snapshot!(text);
}

/// `is_ever_allowed` makes the account the captain too, so no standing can add to this list.
#[test]
fn a_contact_only_account_has_only_these_abilities() {
    let contact = session(Role::Contact, None);
    let allowed = can::ALL.iter().filter(|ability| is_ever_allowed(&contact, ability));
    insta::assert_snapshot!(allowed.copied().collect::<Vec<_>>().join("\n"));
}

#[test]
fn the_captains_gate_jwt_and_service_token_get_nothing_from_a_repository() {
    let facts = repository(&Namespace::Owned(me()), Some(Visibility::Private), &captain());
    let issued_elsewhere = Actor::Guest(Sealed::for_test(guest(AuthMethod::Issuer)));
    for actor in [session_jwt(Role::Admin), issued_elsewhere, service()] {
        let [view, pull, pull_unsigned, others @ ..] =
            on_repository(&actor, &facts).map(|it| it.rule);
        assert_eq!(
            ([view, pull], others),
            ([Rule::SessionRequired; 2], [Rule::SessionRequired; 8])
        );
        assert_eq!(pull_unsigned, Rule::Unsigned);
    }
    let own_session = on_repository(&session(Role::Admin, None), &facts);
    assert_eq!(own_session.map(|it| it.rule), [Rule::Captain; 11]);
}
