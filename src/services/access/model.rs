//! Builds the policy's facts from a set of items, as `hold` builds them from the database.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::impact::Settings;
use super::item::{Item, Items, Key, Setting};
use super::snapshot::Snapshot;
use crate::error::Result;
use crate::policy::{
    Actor, Bar, CrewRole, Grant, Membership, Namespace, RepositoryFacts, Standing, TeamMembership,
    Visibility,
};
use crate::services::hold::{Candidate, Grantee, Subject};
use crate::services::identity::AccountState;
use crate::types::{
    AccountId, BarredId, CrewId, GrantId, Handle, HandlePattern, MemberId, NamePattern,
    NamespaceName, RepositoryName, TeamName, Username,
};

/// Someone whose access is compared.
pub struct Persona {
    pub name: String,
    pub actor: Actor,
    account: Option<Username>,
    /// Every subject by which a record can match this person.
    subjects: Vec<Subject>,
}

impl Persona {
    /// Returns an anonymous caller, an account with no records, and everyone that the items name.
    pub fn all<'a>(
        snapshot: &Snapshot,
        items: impl Iterator<Item = &'a Item>,
    ) -> Result<Vec<Self>> {
        let by_did: BTreeMap<_, _> = snapshot
            .accounts
            .iter()
            .filter_map(|(name, it)| Some((it.candidate.did.as_ref()?, name)))
            .collect();
        let named = |item: &Item| match (item, item.holder()) {
            (Item::Account { name, .. }, _) => Some(Subject::Account(name.clone())),
            (_, Some(Grantee::Person(Subject::Did(did)))) if let Some(name) = by_did.get(&did) => {
                Some(Subject::Account((*name).clone()))
            }
            (_, Some(Grantee::Person(subject))) => Some(subject),
            _ => None,
        };
        let subjects: BTreeSet<_> =
            items.filter_map(named).chain([Subject::Pattern(HandlePattern::everyone())]).collect();
        let mut all = vec![Self {
            name: "anyone".into(),
            actor: Actor::Anonymous,
            account: None,
            subjects: Vec::new(),
        }];
        for subject in subjects {
            all.extend(Self::of(snapshot, subject)?);
        }
        Ok(all)
    }

    /// Returns `None` for an account that is not active, and so has no access either way.
    fn of(snapshot: &Snapshot, subject: Subject) -> Result<Option<Self>> {
        let (account, candidate) = match &subject {
            Subject::Account(name) => match snapshot.accounts.get(name) {
                Some(row) if row.state != AccountState::Active => return Ok(None),
                Some(row) => (Some(name.clone()), row.candidate.clone()),
                None => (Some(name.clone()), Candidate::new(None)?),
            },
            Subject::Did(did) => (None, Candidate::new(Some(did.clone()))?),
            Subject::Pattern(pattern) => {
                (None, Candidate { handle: pattern.example(), ..Candidate::new(None)? })
            }
            Subject::Handle(_) => return Ok(None),
        };
        let patterns =
            candidate.handle.iter().flat_map(Handle::patterns).chain([HandlePattern::everyone()]);
        let subjects = (account.clone().map(Subject::Account).into_iter())
            .chain(candidate.did.clone().map(Subject::Did))
            .chain(patterns.map(Subject::Pattern))
            .collect();
        let is_everyone = subject == Subject::Pattern(HandlePattern::everyone());
        let name = if is_everyone { "any account".into() } else { subject.to_string() };
        Ok(Some(Self { name, actor: candidate.into_unrestricted_actor(), account, subjects }))
    }

    pub fn is_account(&self) -> bool {
        self.account.is_some()
    }

    pub fn is_anonymous(&self) -> bool {
        self.subjects.is_empty()
    }
}

pub struct Model<'a> {
    snapshot: &'a Snapshot,
    items: &'a Items,
    by_holder: BTreeMap<Grantee, Vec<&'a Item>>,
    account_ids: BTreeMap<&'a str, &'a AccountId>,
    settings: Settings,
}

impl<'a> Model<'a> {
    pub fn new(
        snapshot: &'a Snapshot,
        items: &'a Items,
        personas: &'a [Persona],
        settings: Settings,
    ) -> Self {
        let mut by_holder = BTreeMap::<_, Vec<_>>::new();
        for (holder, item) in items.values().filter_map(|item| Some((item.holder()?, item))) {
            by_holder.entry(holder).or_default().push(item);
        }
        let id_of = |it: &'a Persona| it.account.as_deref().zip(it.actor.account_id());
        Self {
            snapshot,
            items,
            by_holder,
            account_ids: personas.iter().filter_map(id_of).collect(),
            settings,
        }
    }

    /// Returns `None` if the person's account does not exist among these items.
    pub fn standing(&self, persona: &Persona) -> Option<Arc<Standing>> {
        let account = match &persona.account {
            Some(name) => Some(self.items.get(&Key::Account(name.clone()))?),
            None => None,
        };
        let mut standing = Standing {
            hold_is_public: self.items.get(&Key::HoldIsPublic) == Some(&Item::HoldIsPublic(true)),
            hold_requires_owners: !self.settings.shared_namespaces,
            is_captain: persona
                .actor
                .account_id()
                .is_some_and(|id| Some(id) == self.snapshot.captain.as_ref()),
            ..Standing::default()
        };
        if self.settings.allow_all_crew && !persona.is_anonymous() {
            let (role, who) = (CrewRole::Member, Subject::Pattern(HandlePattern::everyone()));
            self.add(
                &mut standing,
                &Item::Crew {
                    who,
                    role,
                    permissions: role.default_permissions(),
                    expires_at: None,
                },
            );
        }
        for subject in &persona.subjects {
            self.add_records_of(&mut standing, Grantee::Person(subject.clone()));
        }
        Some(Arc::new(match account {
            Some(Item::Account { team: Some(team), .. }) => standing.confined_to(team),
            _ => standing,
        }))
    }

    fn add_records_of(&self, standing: &mut Standing, holder: Grantee) {
        self.by_holder.get(&holder).into_iter().flatten().for_each(|item| self.add(standing, item));
    }

    fn add(&self, standing: &mut Standing, item: &Item) {
        match item.clone() {
            Item::Crew { role, permissions, expires_at, .. } => {
                standing.memberships.push(Membership {
                    id: CrewId::generate(),
                    pattern: None,
                    role,
                    permissions,
                    expires_at,
                });
            }
            Item::Bar { expires_at, .. } => {
                standing.bars.push(Bar { id: BarredId::generate(), is_presumed: false, expires_at })
            }
            Item::Member { team, role, expires_at, .. } => {
                self.add_records_of(standing, Grantee::Team(team.clone()));
                standing.teams.push(TeamMembership {
                    id: MemberId::generate(),
                    team,
                    role,
                    expires_at,
                });
            }
            Item::Grants { repository, grantee, terms } => {
                let team = if let Grantee::Team(team) = grantee { Some(team) } else { None };
                standing.grants.extend(terms.into_iter().map(|(actions, expires_at)| Grant {
                    id: GrantId::generate(),
                    team: team.clone(),
                    repository: repository.clone(),
                    actions,
                    expires_at,
                }));
            }
            _ => {}
        }
    }

    /// Returns the facts of a repository that stands for the pattern. For `*`, that is a private
    /// repository that nobody owns, so that a right on it is a right on every repository.
    pub fn facts(&self, pattern: &NamePattern, standing: Arc<Standing>) -> RepositoryFacts {
        if *pattern == NamePattern::EVERYTHING {
            return RepositoryFacts::hypothetical(
                RepositoryName::example(),
                Namespace::Reserved,
                Visibility::Private,
                standing,
            );
        }
        let name = pattern.example();
        let namespace = NamespaceName::of(&name);
        let has_repositories =
            self.snapshot.namespaces.get(&namespace).is_some_and(|it| it.has_repositories);
        let visibility =
            match self.items.get(&Key::RepositorySetting(name.clone(), Setting::VISIBILITY)) {
                Some(Item::RepositorySetting(_, Setting::Visibility(own))) => *own,
                _ => self.inherited_visibility(&namespace, has_repositories),
            };
        let facts =
            RepositoryFacts::hypothetical(name, self.owner(&namespace), visibility, standing);
        RepositoryFacts { namespace_is_empty: !has_repositories, ..facts }
    }

    /// Existing repositories change only when the namespace's setting does, not when a team adopts them.
    fn inherited_visibility(
        &self,
        namespace: &NamespaceName,
        has_repositories: bool,
    ) -> Visibility {
        let key = Key::NamespaceSetting(namespace.clone(), Setting::VISIBILITY);
        let setting = match self.items.get(&key) {
            Some(Item::NamespaceSetting(_, Setting::Visibility(it))) => Some(*it),
            _ => None,
        };
        let items = if has_repositories { &self.snapshot.items } else { self.items };
        Visibility::inherited(setting, team_in(items, namespace).is_some())
    }

    fn owner(&self, namespace: &NamespaceName) -> Namespace {
        let current = self.snapshot.namespaces.get(namespace).map(|it| &it.owner);
        match (team_in(self.items, namespace), self.account_ids.get(&**namespace), current) {
            (Some(team), ..) => Namespace::Team(team),
            (None, Some(id), _) => Namespace::Owned((*id).clone()),
            (None, None, Some(Namespace::Team(_))) => Namespace::Reserved,
            (None, None, Some(owner)) => owner.clone(),
            (None, None, None) if namespace.contains('.') => Namespace::Reserved,
            (None, None, None) => Namespace::Shared,
        }
    }
}

fn team_in(items: &Items, namespace: &NamespaceName) -> Option<TeamName> {
    namespace.parse().ok().filter(|team: &TeamName| items.contains_key(&Key::Team(team.clone())))
}
