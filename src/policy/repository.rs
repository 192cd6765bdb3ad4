//! Rules about pulling, pushing and deleting images. The numbered steps match the table of rules in
//! `docs/registry/access.md`.

use RepositoryAction::{Delete, Pull, Push};

use super::management::manage_repository;
use super::{
    Ability, Actor, Credential, CrewRole, Decision, Membership, Namespace, PendingStep, Permission,
    Principal, RepositoryAction, RepositoryFacts, Rule, Standing, TeamMembership, TeamRole,
    Visibility, can,
};
use crate::types::Timestamp;

pub fn pull(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    conceal(decide(actor, Pull, facts, now))
}

/// Decides an action without checking the credential's scopes.
pub(super) fn unscoped(
    actor: &Actor,
    action: RepositoryAction,
    facts: &RepositoryFacts,
    now: Timestamp,
) -> Decision {
    Case { actor, facts, now }.decide(action)
}

pub fn push(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    decide(actor, Push, facts, now)
}

/// Whoever may push must be able to read an image in order to sign it. The scope of a registry token is
/// ignored, because a client asks only for `pull` while it resolves a tag.
pub fn pull_unsigned(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    match push(&actor.behind_registry_token(), facts, now) {
        as_pusher if as_pusher.allowed() => as_pusher,
        _ => Rule::Unsigned.into(),
    }
}

pub fn delete(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    decide(actor, Delete, facts, now)
}

impl RepositoryAction {
    /// Decides an action that is known only at run time. Returns no permit.
    pub fn decide(self, actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
        match self {
            Pull => can::Pull::decide(actor, facts, now),
            Push => can::Push::decide(actor, facts, now),
            Delete => can::Delete::decide(actor, facts, now),
        }
    }

    /// Like [`Self::decide`], but judges a pull or a delete in a missing repository as it would be after
    /// the first push.
    pub fn foresee(self, actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
        match self {
            Push => self.decide(actor, facts, now),
            Pull | Delete => self.decide(actor, &facts.clone().once_created(), now),
        }
    }
}

pub fn view(actor: &Actor, facts: &RepositoryFacts, now: Timestamp) -> Decision {
    let as_reader = decide(actor, Pull, facts, now);
    let as_manager = manage_repository(actor, facts, now);
    if as_manager.allowed() && !as_reader.allowed() {
        return as_manager;
    }
    // The caller names the repository by ID, so even a missing-scope error would reveal that the
    // repository exists.
    Decision { concealed: !as_reader.allowed(), ..as_reader }
}

fn decide(
    actor: &Actor,
    action: RepositoryAction,
    facts: &RepositoryFacts,
    now: Timestamp,
) -> Decision {
    // Step 1: the credential.
    if let Some(principal) = actor.principal()
        && let Some(rule) = credential_refuses(&principal.credential, action, facts)
    {
        return rule.into();
    }
    let decision = Case { actor, facts, now }.decide(action);
    // Check a registry token's own scopes last. `OutsideRegistryToken` makes the client request a
    // wider token, which helps only if the account is allowed the action.
    if let Actor::RegistryClient(_, access) = actor
        && decision.allowed()
        && !access.cover(&facts.name, action)
    {
        return Rule::OutsideRegistryToken.into();
    }
    decision
}

/// Returns the rule that denies the action because of the account's credential, if there is one.
fn credential_refuses(
    credential: &Credential,
    action: RepositoryAction,
    facts: &RepositoryFacts,
) -> Option<Rule> {
    match credential {
        Credential::Session { pending_step, .. } => pending_step.map(PendingStep::rule),
        Credential::Token { scopes, .. } => {
            (!scopes.cover(&facts.name, action)).then_some(Rule::OutsideScope)
        }
        Credential::Password { .. } => None,
    }
}

/// Hides a denied pull, because the reason could reveal that the repository exists. A missing scope
/// reveals nothing, so that denial stays visible.
fn conceal(decision: Decision) -> Decision {
    Decision { concealed: !decision.allowed() && decision.rule != Rule::OutsideScope, ..decision }
}

/// One actor's request for one repository.
struct Case<'a> {
    actor: &'a Actor,
    facts: &'a RepositoryFacts,
    now: Timestamp,
}

impl Case<'_> {
    fn decide(&self, action: RepositoryAction) -> Decision {
        let decision = self.by_standing(action);
        // Joining the crew would not help a team's member who mistyped the team's name.
        let is_mistyped =
            decision.rule == Rule::NotCrew && self.facts.standing.teams(self.now).next().is_some();
        let is_subject = decision.allowed() && decision.rule != Rule::Host || is_mistyped;
        if action == Push && is_subject && self.would_create_forbidden_namespace() {
            return Rule::UnownedNamespace.into();
        }
        decision
    }

    fn by_standing(&self, action: RepositoryAction) -> Decision {
        let standing = &self.facts.standing;
        match self.actor {
            Actor::Host(_) => return Rule::Host.into(),
            Actor::Anonymous | Actor::Account(_) | Actor::RegistryClient(..) => {}
            // A service token or a gate JWT can name the captain, but other services see those
            // tokens, so they give no access to repositories.
            Actor::System(_) | Actor::Viewer(_) | Actor::Service(_) | Actor::Guest(_) => {
                return self.actor.wrong_kind().into();
            }
        }
        // Steps 2 and 3: the captain is allowed, and a banned user is denied.
        if let Some(decision) = standing.captain_or_barred(self.now) {
            return decision;
        }
        // Step 4: some pulls are allowed without being crew.
        if action == Pull
            && let Some(decision) = self.pull_without_crew()
        {
            return decision;
        }
        if self.actor.principal().is_none() {
            return Rule::NotSignedIn.into();
        }
        if let Some(decision) = self.by_team(action) {
            return decision;
        }
        let decision = self.by_crew(action);
        // In a team's namespace, the remedy is to join the team. The crew rules' reason applies only
        // to someone who already has a grant.
        let needs_team = self.is_team_namespace()
            && !decision.allowed()
            && decision.rule != Rule::HandleUnresolved
            && self.by_grant(action).is_none();
        match self.membership() {
            Some(membership) if needs_team => Rule::TeamRoleTooLow.through(&membership.id),
            None if needs_team => Rule::NotTeamMember.into(),
            _ => decision,
        }
    }

    /// Step 5. A team's members need no crew record, in the team's namespace or for a grant to the team.
    fn by_team(&self, action: RepositoryAction) -> Option<Decision> {
        let membership = self.membership();
        if let Some(membership) = membership.filter(|it| it.role >= TeamRole::needed_for(action)) {
            return Some(Rule::TeamMember.through(&membership.id));
        }
        let mut grants = self.facts.standing.grants_for(action, self.now);
        let grant = grants.find(|it| {
            (it.team.is_some() || membership.is_some()) && it.repository.matches(&self.facts.name)
        })?;
        Some(Rule::Grant.through(&grant.id))
    }

    /// Step 6: everything else requires being crew.
    fn by_crew(&self, action: RepositoryAction) -> Decision {
        if let Some(rule) = self.facts.standing.non_crew_rule(self.now) {
            return rule.into();
        }
        match action {
            Pull => self.pull_by_crew(),
            Push => self.push_by_crew(),
            Delete => self.delete_by_crew(),
        }
    }

    fn pull_without_crew(&self) -> Option<Decision> {
        match self.visibility_for_pull() {
            Visibility::Public => Some(Rule::PublicRepository.into()),
            Visibility::Hold if self.facts.standing.hold_is_public => Some(Rule::PublicHold.into()),
            Visibility::Hold | Visibility::Private => self.by_grant(Pull),
        }
    }

    /// Step 7.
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

    /// Step 8.
    fn push_by_crew(&self) -> Decision {
        let Some(record) = self.record_with(Permission::Write) else {
            return Rule::NeedsWrite.into();
        };
        let shared = self.facts.namespace == Namespace::Shared
            && self.visibility().unwrap_or(self.facts.default_visibility) != Visibility::Private;
        (self.owns().then(|| Rule::Owner.through(&record.id)))
            .or_else(|| self.by_grant(Push))
            .or_else(|| self.as_admin(Permission::Write))
            .or_else(|| shared.then(|| Rule::SharedRepository.through(&record.id)))
            .unwrap_or(Rule::NoPushRight.into())
    }

    /// Step 9.
    fn delete_by_crew(&self) -> Decision {
        let by_permission = || {
            if self.is_team_namespace() {
                return self.as_admin(Permission::Delete);
            }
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

    /// Treats a missing repository as private, so that callers cannot tell the two apart. For an actor
    /// who may create the repository, treats it as visible to the crew.
    fn visibility_for_pull(&self) -> Visibility {
        let may_push = || {
            let has_scope = |principal: &Principal| {
                credential_refuses(&principal.credential, Push, self.facts).is_none()
            };
            self.actor.principal().is_none_or(has_scope) && self.decide(Push).allowed()
        };
        match self.visibility() {
            Some(visibility) => visibility,
            None if may_push() => Visibility::Hold,
            None => Visibility::Private,
        }
    }

    fn is_team_namespace(&self) -> bool {
        matches!(self.facts.namespace, Namespace::Team(_))
    }

    /// Returns the actor's membership of the team that owns the namespace.
    fn membership(&self) -> Option<&TeamMembership> {
        let Namespace::Team(team) = &self.facts.namespace else { return None };
        self.facts.standing.in_team(team, self.now)
    }

    fn would_create_forbidden_namespace(&self) -> bool {
        let has_owner = matches!(self.facts.namespace, Namespace::Owned(_) | Namespace::Team(_));
        self.facts.standing.hold_requires_owners
            && self.facts.namespace_is_empty
            && !has_owner
            && !self.owns()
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

    /// Requires one crew record that has both the admin role and the permission.
    fn as_admin(&self, permission: Permission) -> Option<Decision> {
        let mut crew = self.facts.standing.crew(self.now);
        crew.find(|record| {
            record.role == CrewRole::Admin && record.permissions.contains(&permission)
        })
        .map(|record| Rule::CrewAdmin.through(&record.id))
    }
}

pub(super) fn owns(actor: &Actor, namespace: &Namespace, standing: &Standing) -> bool {
    match namespace {
        Namespace::Owned(owner) => actor.account_id() == Some(owner),
        Namespace::Unclaimed(handle) => standing.handle.verified() == Some(handle),
        Namespace::Shared | Namespace::Team(_) | Namespace::Reserved => false,
    }
}
