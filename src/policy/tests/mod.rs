//! Unit tests of the policy, with example actors and no database.

mod break_glass;
mod evidence;
mod gate;
mod kinds;
mod matrix;
mod properties;

use std::sync::Arc;

use super::*;
use crate::types::{
    AccountId, BarredId, CrewId, GrantId, HandleStatus, MemberId, RepositoryId, SessionId, TeamId,
    TeamName, Timestamp, TokenId,
};

const NOW: Timestamp = Timestamp::from_millis(1_000_000);

fn me() -> AccountId {
    format!("acct_{}", "m".repeat(24)).parse().unwrap()
}

fn someone_else() -> AccountId {
    format!("acct_{}", "o".repeat(24)).parse().unwrap()
}

fn principal(role: Role, credential: Credential) -> Sealed<Principal> {
    Sealed::for_test(Principal {
        account_id: me(),
        username: "me".parse().unwrap(),
        role,
        did: None,
        handle: None,
        roles: Default::default(),
        credential,
        assurance: Assurance { minimum: HIGHEST_MINIMUM, ..Assurance::new(AuthMethod::Totp, NOW) },
    })
}

fn session_credential(
    carrier: Carrier,
    pending_step: Option<PendingStep>,
    proved_at: Timestamp,
) -> Credential {
    Credential::Session {
        id: SessionId::generate(),
        carrier,
        pending_step,
        proved_at: Some(proved_at),
        network: 0,
    }
}

fn host() -> Actor {
    Actor::Host(Sealed::for_test(HostAccess))
}

fn on_dashboard(role: Role) -> Actor {
    Actor::Account(principal(role, session_credential(Carrier::DashboardCookie, None, NOW)))
}

fn session(role: Role, pending_step: Option<PendingStep>) -> Actor {
    Actor::Account(principal(role, session_credential(Carrier::Bearer, pending_step, NOW)))
}

fn token_credential(scopes: &str) -> Credential {
    Credential::Token { id: TokenId::generate(), scopes: scopes.parse().unwrap() }
}

fn token(role: Role, scopes: &str) -> Actor {
    Actor::Account(principal(role, token_credential(scopes)))
}

fn jwt(role: Role, access: &str) -> Actor {
    let parent = principal(role, token_credential("repository:*:*"));
    Actor::RegistryClient(parent, Arc::new(access.parse().unwrap()))
}

fn service() -> Actor {
    Actor::Service(Sealed::for_test(Delegator {
        did: "did:web:me.test".parse().unwrap(),
        account: None,
        expires_at: NOW,
        assurance: Assurance::for_did(AuthMethod::ServiceKey, NOW),
    }))
}

fn guest(method: AuthMethod) -> Guest {
    let (did, scopes) = ("did:web:me.test".parse().ok(), Some(Default::default()));
    Guest {
        did,
        account: None,
        roles: Default::default(),
        scopes,
        assurance: Assurance::for_did(method, NOW),
        session: None,
    }
}

fn session_jwt(role: Role) -> Actor {
    let session = principal(role, session_credential(Carrier::Jwt, None, NOW));
    let account = Some((me(), session.username.clone()));
    Actor::Guest(Sealed::for_test(Guest {
        account,
        session: Some(session),
        ..guest(AuthMethod::Totp)
    }))
}

fn on_another_network(actor: Actor) -> Actor {
    let mut principal = actor.principal().unwrap().clone();
    principal.assurance.has_moved = true;
    Actor::Account(Sealed::for_test(principal))
}

fn gate_facts(rules: Option<AuthRules>) -> GateFacts {
    GateFacts::new(
        Ok(vec![Arc::new(Demand { name: "gate:/".into(), place: None, rules })]),
        Arc::default(),
    )
}

fn membership(role: CrewRole) -> Membership {
    let permissions = role.default_permissions();
    Membership { id: CrewId::generate(), pattern: None, role, permissions, expires_at: None }
}

fn grant(actions: &str) -> Grant {
    let (repository, actions) = ("ns/*".parse().unwrap(), actions.parse().unwrap());
    Grant { id: GrantId::generate(), team: None, repository, actions, expires_at: None }
}

fn team(name: &str) -> TeamName {
    name.parse().unwrap()
}

fn in_team(name: &str, role: TeamRole) -> Standing {
    let membership =
        TeamMembership { id: MemberId::generate(), team: team(name), role, expires_at: None };
    Standing { teams: vec![membership], ..Standing::default() }
}

fn bar() -> Bar {
    Bar { id: BarredId::generate(), is_presumed: false, expires_at: None }
}

fn repository(
    namespace: &Namespace,
    visibility: Option<Visibility>,
    standing: &Standing,
) -> RepositoryFacts {
    RepositoryFacts {
        name: "ns/app".parse().unwrap(),
        namespace: namespace.clone(),
        repository: visibility
            .map(|visibility| Repository { id: RepositoryId::generate(), visibility }),
        default_visibility: Visibility::inherited(None, matches!(namespace, Namespace::Team(_))),
        namespace_is_empty: false,
        standing: Arc::new(standing.clone()),
        listener: Listener::Public,
    }
}

#[test]
fn the_manual_names_every_rule() {
    let manual = [
        include_str!("../../../docs/registry/access.md"),
        include_str!("../../../docs/registry/explain.md"),
        include_str!("../../../docs/safety/sharing.md"),
        include_str!("../../../docs/gate/rules.md"),
        include_str!("../../../docs/safety/break-glass.md"),
    ]
    .concat();
    for rule in Rule::ALL {
        assert!(manual.contains(&format!("`{}`", rule.name())), "the manual lacks {rule:?}");
    }
}
