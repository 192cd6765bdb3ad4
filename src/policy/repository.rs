//! Rules about repositories. The numbers are those of "The hold" in `docs/registry/access.md`.

use RepositoryAction::{Delete, Pull, Push};

use super::server::as_admin;
use super::{
    Actor, Carrier, Credential, CrewRole, Decision, GrantFacts, Membership, Namespace, PendingStep,
    Permission, RepositoryAction, RepositoryFacts, Rule, Standing, Visibility,
};
use crate::types::Timestamp;

pub fn pull(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    conceal(decide(actor, Pull, facts, now))
}

/// As if the credential had every scope.
pub(super) fn pull_unscoped(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    Case { actor, facts, now }.decide(Pull)
}

pub fn push(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    decide(actor, Push, facts, now)
}

pub fn delete(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    decide(actor, Delete, facts, now)
}

impl RepositoryAction {
    /// The decision for an action that is known only at run time. It yields no permit.
    pub fn decide(self, actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
        decide(actor, self, facts, now)
    }
}

pub fn view(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    let as_reader = decide(actor, Pull, facts, now);
    let as_manager = manage(actor, facts, now);
    if as_manager.allowed() && !as_reader.allowed() {
        return as_manager;
    }
    // A repository is found by its ID here, so even a lack of scope would show that it exists.
    Decision { concealed: !as_reader.allowed(), ..as_reader }
}

pub fn manage(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    manage_namespace(actor, &facts.namespace, &facts.standing, now)
}

/// Its settings go with its images, so this takes the right to both.
pub fn delete_whole(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    match manage(actor, facts, now) {
        as_manager if as_manager.allowed() && as_manager.rule != Rule::Admin => {
            delete(actor, facts, now)
        }
        decided => decided,
    }
}

pub fn manage_grants(actor: &Actor, facts: &GrantFacts, now: Timestamp) -> Decision {
    manage_namespace(actor, &facts.namespace, &facts.standing, now)
}

pub fn make_public(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    match manage(actor, facts, now) {
        Decision { rule: Rule::Owner, .. } if !facts.standing.hold_is_public => {
            Rule::PrivateHold.into()
        }
        as_manager => as_manager,
    }
}

fn decide(
    actor: &Actor,
    action: RepositoryAction,
    facts: &RepositoryFacts,
    now: Timestamp,
) -> Decision {
    // 1. The credential.
    if let Some(rule) = credential_refuses(actor, action, facts) {
        return rule.into();
    }
    let decision = Case { actor, facts, now }.decide(action);
    // A JWT's own narrowing is judged last: a client is sent for a wider one only if that would
    // help, and otherwise hears the real reason.
    match actor {
        Actor::RegistryClient(_, access)
            if decision.allowed() && !access.cover(&facts.name, action) =>
        {
            Rule::OutsideRegistryToken.into()
        }
        _ => decision,
    }
}

fn credential_refuses(
    actor: &Actor,
    action: RepositoryAction,
    facts: &RepositoryFacts,
) -> Option<Rule> {
    match &actor.principal()?.credential {
        Credential::Session { pending_step, .. } => pending_step.map(PendingStep::rule),
        Credential::Token { scopes, .. } => {
            (!scopes.cover(&facts.name, action)).then_some(Rule::OutsideScope)
        }
        Credential::Password { .. } => None,
    }
}

/// A lack of scope says nothing about the repository. Any other refusal to pull might.
fn conceal(decision: Decision) -> Decision {
    Decision { concealed: !decision.allowed() && decision.rule != Rule::OutsideScope, ..decision }
}

struct Case<'a> {
    actor: &'a Actor,
    facts: &'a RepositoryFacts,
    now: Timestamp,
}

impl Case<'_> {
    fn decide(&self, action: RepositoryAction) -> Decision {
        let standing = &self.facts.standing;
        if matches!(self.actor, Actor::Host) {
            return Rule::Host.into();
        }
        // 2 and 3.
        if let Some(decision) = standing.captain_or_barred(self.now) {
            return decision;
        }
        // 4.
        if action == Pull
            && let Some(decision) = self.pull_by_outsider()
        {
            return decision;
        }
        // 5.
        if self.actor.principal().is_none() {
            return Rule::NotSignedIn.into();
        }
        if let Some(rule) = standing.outsider(self.now) {
            return rule.into();
        }
        match action {
            Pull => self.pull_by_crew(),
            Push => self.push_by_crew(),
            Delete => self.delete_by_crew(),
        }
    }

    fn pull_by_outsider(&self) -> Option<Decision> {
        match self.visibility_for_pull() {
            Visibility::Public => Some(Rule::PublicRepository.into()),
            Visibility::Hold if self.facts.standing.hold_is_public => Some(Rule::PublicHold.into()),
            Visibility::Hold | Visibility::Private => self.by_grant(Pull),
        }
    }

    /// 6.
    fn pull_by_crew(&self) -> Decision {
        let Some(record) = self.record_with(Permission::Read) else {
            return Rule::NeedsRead.into();
        };
        match self.visibility_for_pull() {
            Visibility::Private if self.owns() => Rule::Owner.through(&record.id),
            Visibility::Private => self.as_admin(Permission::Read).unwrap_or(Rule::Private.into()),
            Visibility::Hold | Visibility::Public => Rule::CrewRead.through(&record.id),
        }
    }

    /// 7.
    fn push_by_crew(&self) -> Decision {
        let Some(record) = self.record_with(Permission::Write) else {
            return Rule::NeedsWrite.into();
        };
        let shared = self.facts.namespace == Namespace::Shared
            && self.visibility() != Some(Visibility::Private);
        (self.owns().then(|| Rule::Owner.through(&record.id)))
            .or_else(|| self.by_grant(Push))
            .or_else(|| self.as_admin(Permission::Write))
            .or_else(|| shared.then(|| Rule::SharedRepository.through(&record.id)))
            .unwrap_or(Rule::NoPushRight.into())
    }

    /// 8.
    fn delete_by_crew(&self) -> Decision {
        let by_permission = || {
            let record = self.record_with(Permission::Delete)?;
            self.decide(Pull).allowed().then(|| Rule::CrewDelete.through(&record.id))
        };
        (self.owns().then(|| Rule::Owner.into()))
            .or_else(|| self.by_grant(Delete))
            .or_else(by_permission)
            .unwrap_or(Rule::NoDeleteRight.into())
    }

    fn visibility(&self) -> Option<Visibility> {
        self.facts.repository.as_ref().map(|repository| repository.visibility)
    }

    /// A repository that does not exist passes for a private one, so the two cannot be told apart.
    /// To someone who may create it, it is what it will be.
    fn visibility_for_pull(&self) -> Visibility {
        let may_push = || {
            credential_refuses(self.actor, Push, self.facts).is_none()
                && self.decide(Push).allowed()
        };
        match self.visibility() {
            Some(visibility) => visibility,
            None if may_push() => Visibility::Hold,
            None => Visibility::Private,
        }
    }

    fn owns(&self) -> bool {
        owns(self.actor, &self.facts.namespace, &self.facts.standing)
    }

    fn by_grant(&self, action: RepositoryAction) -> Option<Decision> {
        let grant = self.facts.standing.grant(&self.facts.name, action, self.now)?;
        Some(Rule::Grant.through(&grant.id))
    }

    fn record_with(&self, permission: Permission) -> Option<&Membership> {
        self.facts.standing.record_with(permission, self.now)
    }

    /// The role and the permission must be on one record: two lesser records do not add up.
    fn as_admin(&self, permission: Permission) -> Option<Decision> {
        let mut crew = self.facts.standing.crew(self.now);
        crew.find(|record| {
            record.role == CrewRole::Admin && record.permissions.contains(&permission)
        })
        .map(|record| Rule::CrewAdmin.through(&record.id))
    }
}

fn manage_namespace(
    actor: &Actor,
    namespace: &Namespace,
    standing: &Standing,
    now: Timestamp,
) -> Decision {
    // As with the crew, the dashboard is an admin's. That gives no pull and no push.
    if matches!(actor, Actor::Host) || actor.carrier() == Some(Carrier::DashboardCookie) {
        return as_admin(actor, None).into();
    }
    if let Err(rule) = actor.verified(None) {
        return rule.into();
    }
    if let Some(decision) = standing.captain_or_barred(now) {
        return decision;
    }
    match (standing.crew_admin(now), standing.crew(now).next()) {
        (Some(record), _) => Rule::CrewAdmin.through(&record.id),
        (None, Some(record)) if owns(actor, namespace, standing) => Rule::Owner.through(&record.id),
        (None, Some(_)) => Rule::NotManager.into(),
        (None, None) => standing.outsider(now).unwrap_or(Rule::NotCrew).into(),
    }
}

fn owns(actor: &Actor, namespace: &Namespace, standing: &Standing) -> bool {
    match namespace {
        Namespace::Owned(owner) => actor.account_id() == Some(owner),
        Namespace::Unclaimed(handle) => standing.handle.verified() == Some(handle),
        Namespace::Shared | Namespace::Reserved => false,
    }
}
