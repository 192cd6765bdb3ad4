//! Makes one change of an access file, through the service that owns the item.

use super::Access;
use super::item::{Item, Setting};
use super::snapshot::Snapshot;
use crate::error::{Code, Error, Result};
use crate::platform::store::Tx;
use crate::policy::{Ability, Permit, TeamFacts, can};
use crate::services::hold::{
    GrantTerms, HoldChange, MemberChange, NamespaceChange, NewBar, NewCrew, NewRepository, NewTeam,
    Quota, RepositoryChange, SubjectColumns, TeamChange,
};
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;
use crate::types::{RepositoryName, TeamName};

/// An apply of up to this many changes is never interrupted. It takes about as long as a bulk batch may.
const UNINTERRUPTED_CHANGES: usize = 1000;

pub struct Writer<'a> {
    pub access: &'a Access,
    pub permit: &'a Permit<can::ApplyAccess>,
    pub browse: Permit<can::BrowseAccess>,
    pub snapshot: &'a Snapshot,
    pub tx: Tx,
    /// The subjects whose crew record or bar changed, and so must be published.
    pub to_publish: Vec<String>,
    pub changes: usize,
}

/// What became of an item that was to be pruned.
pub enum Removal {
    Done,
    Kept(&'static str),
}

impl Writer<'_> {
    /// Creates or changes the item, and returns the ID of its row. A setting has none.
    pub async fn write(&mut self, item: &Item) -> Result<Option<String>> {
        let (hold, now) = (&self.access.hold, self.access.context.now());
        let exists = self.snapshot.items.contains_key(&item.key());
        self.prepare_for(item).await?;
        Ok(Some(match item.clone() {
            Item::HoldIsPublic(is_public) => {
                return self.set_public(is_public).await.map(|()| None);
            }
            Item::Team { name, description } if exists => {
                let (permit, change) = (
                    self.on_team(&name).await?,
                    TeamChange { name: None, description: Some(description) },
                );
                hold.write_team_change(&mut self.tx, &permit, change).await?.team_id.to_string()
            }
            Item::Team { name, description } => {
                let new = NewTeam { name, description };
                hold.write_team(&mut self.tx, &self.permit.also(now)?, new)
                    .await?
                    .team_id
                    .to_string()
            }
            Item::Account { .. } if exists => {
                let current =
                    self.snapshot.items.get(&item.key()).map(Item::value).unwrap_or_default();
                return Err(Error::invalid(format!(
                    "the account exists as a {current}, and cannot become a {}",
                    item.value()
                )));
            }
            Item::Account { name, team: Some(team), .. } => {
                let permit = self.on_team(&team).await?;
                hold.write_robot(&mut self.tx, &permit, name).await?.to_string()
            }
            Item::Account { name, robot, team: None } => self
                .access
                .identity
                .provision(&mut self.tx, self.permit, name, robot)
                .await?
                .id
                .to_string(),
            Item::Member { team, account, role, expires_at } => {
                let (permit, change) = (
                    self.on_team(&team).await?,
                    MemberChange { role: Some(role), expires_at: Some(expires_at) },
                );
                hold.write_member(&mut self.tx, &permit, account, change)
                    .await?
                    .member_id
                    .to_string()
            }
            Item::Crew { who, role, permissions, expires_at } => {
                let (permit, who) =
                    (self.permit.also(now)?, SubjectColumns::load(self.tx.db(), &who).await?);
                self.to_publish.push(who.subject.clone());
                let new = NewCrew {
                    role: Some(role),
                    permissions: Some(permissions),
                    expires_at: Some(expires_at),
                    ..NewCrew::default()
                };
                hold.write_crew(&mut self.tx, &permit, who, new, None).await?.crew_id.to_string()
            }
            Item::Bar { who, reason, expires_at } => {
                let (permit, who) =
                    (self.permit.also(now)?, SubjectColumns::load(self.tx.db(), &who).await?);
                self.to_publish.push(who.subject.clone());
                let new = NewBar { reason, expires_at, ..NewBar::default() };
                hold.write_bar(&mut self.tx, &permit, who, new, None).await?.barred_id.to_string()
            }
            Item::NamespaceSetting(name, setting) => {
                hold.write_namespace(
                    &mut self.tx,
                    &self.browse,
                    name,
                    namespace_change(setting, true),
                )
                .await?;
                return Ok(None);
            }
            Item::Repository(name) => {
                let new = NewRepository { name, visibility: None };
                hold.write_repository(&mut self.tx, &self.browse, new)
                    .await?
                    .repository_id
                    .to_string()
            }
            Item::RepositorySetting(name, setting) => {
                return self
                    .change_repository(name, repository_change(setting, true))
                    .await
                    .map(|()| None);
            }
            Item::Grants { repository, grantee, terms } => {
                self.delete_grants(item).await?;
                let mut last_id = String::new();
                for (actions, expires_at) in terms {
                    let terms = GrantTerms {
                        repository: repository.clone(),
                        grantee: grantee.clone(),
                        actions,
                        expires_at,
                    };
                    last_id = hold
                        .write_grant(&mut self.tx, &self.browse, terms)
                        .await?
                        .grant_id
                        .to_string();
                }
                last_id
            }
        }))
    }

    pub async fn remove(&mut self, item: &Item) -> Result<Removal> {
        let (hold, now) = (&self.access.hold, self.access.context.now());
        let ids = self.snapshot.record_ids.get(&item.key());
        let id = ids.and_then(|ids| ids.first()).map_or("", String::as_str);
        self.prepare_for(item).await?;
        match item.clone() {
            Item::HoldIsPublic(_) => self.set_public(false).await?,
            Item::Team { name, .. } => {
                let permit = self.on_team(&name).await?;
                hold.delete_team_row(&mut self.tx, &permit).await?;
            }
            Item::Account { .. }
                if !Identity::is_disposable(&mut self.tx, &id.parse()?).await? =>
            {
                return Ok(Removal::Kept(
                    "the account is in use; an admin can remove it with `purser account delete`",
                ));
            }
            Item::Account { .. } => {
                self.access.identity.deprovision(&mut self.tx, self.permit, &id.parse()?).await?
            }
            Item::Member { team, account, .. } => {
                let permit = self.on_team(&team).await?;
                hold.delete_member_row(&mut self.tx, &permit, &account).await?;
            }
            Item::Crew { .. } => {
                let record = hold
                    .delete_crew_row(&mut self.tx, &self.permit.also(now)?, &id.parse()?)
                    .await?;
                self.to_publish.push(record.member.subject().to_owned());
            }
            Item::Bar { .. } => {
                let record = hold
                    .delete_bar_row(&mut self.tx, &self.permit.also(now)?, &id.parse()?)
                    .await?;
                self.to_publish.push(record.member.subject().to_owned());
            }
            Item::NamespaceSetting(name, setting) => {
                hold.write_namespace(
                    &mut self.tx,
                    &self.browse,
                    name,
                    namespace_change(setting, false),
                )
                .await?;
            }
            Item::Repository(name) => {
                let permit = hold.authorize_in(&mut self.tx, &self.browse, name).await?;
                if !hold.delete_if_empty(&mut self.tx, &permit).await? {
                    return Ok(Removal::Kept("the repository has images or grants"));
                }
            }
            Item::RepositorySetting(name, setting) => {
                self.change_repository(name, repository_change(setting, false)).await?
            }
            Item::Grants { .. } => self.delete_grants(item).await?,
        }
        Ok(Removal::Done)
    }

    /// Fails if the transaction has grown long and an urgent write is waiting for it. Otherwise takes the
    /// lock that the item needs.
    async fn prepare_for(&mut self, item: &Item) -> Result<()> {
        self.changes += 1;
        if self.changes > UNINTERRUPTED_CHANGES && self.access.context.store.has_urgent_waiter() {
            let message = format!(
                "nothing was changed, because the server has more urgent writes; try again at a quieter \
                 time, or apply at most {UNINTERRUPTED_CHANGES} changes at once"
            );
            return Err(Error::new(Code::Overloaded, message));
        }
        match item {
            Item::Crew { .. } | Item::Bar { .. } => HoldRepo::lock(&mut self.tx).await,
            _ => Ok(()),
        }
    }

    async fn on_team<A: Ability<Facts = TeamFacts>>(
        &mut self,
        name: &TeamName,
    ) -> Result<Permit<A>> {
        self.access.hold.authorize_on_team_in(self.tx.db(), &self.browse, name.clone()).await
    }

    async fn set_public(&mut self, is_public: bool) -> Result<()> {
        let (permit, change) = (
            self.permit.also(self.access.context.now())?,
            HoldChange { public: Some(is_public), captain: None },
        );
        self.access.hold.write_settings(&mut self.tx, &permit, change).await.map(drop)
    }

    async fn change_repository(
        &mut self,
        name: RepositoryName,
        change: RepositoryChange,
    ) -> Result<()> {
        let permit = self.access.hold.authorize_in(&mut self.tx, &self.browse, name).await?;
        self.access.hold.write_repository_settings(&mut self.tx, &permit, change).await.map(drop)
    }

    async fn delete_grants(&mut self, item: &Item) -> Result<()> {
        for id in self.snapshot.record_ids.get(&item.key()).into_iter().flatten() {
            self.access.hold.delete_grant_row(&mut self.tx, &self.browse, &id.parse()?).await?;
        }
        Ok(())
    }
}

/// Returns the change that sets the setting or, unless `is_set`, removes it.
fn namespace_change(setting: Setting, is_set: bool) -> NamespaceChange {
    let mut change = NamespaceChange::default();
    match setting {
        Setting::Quota(quota) => change.quota = Some(if is_set { quota } else { Quota::Default }),
        Setting::Visibility(it) => change.visibility = Some(is_set.then_some(it)),
        Setting::Retention(it) => change.retention = Some(is_set.then_some(it)),
        Setting::ImmutableTags(it) => change.immutable_tags = Some(is_set.then_some(it)),
        Setting::SigningKeys(it) => change.signing_keys = Some(is_set.then_some(it)),
        Setting::RequireSignature(it) => change.require_signature = Some(is_set.then_some(it)),
    }
    change
}

fn repository_change(setting: Setting, is_set: bool) -> RepositoryChange {
    let NamespaceChange {
        visibility,
        retention,
        immutable_tags,
        signing_keys,
        require_signature,
        ..
    } = namespace_change(setting, is_set);
    RepositoryChange {
        visibility: visibility.flatten(),
        inherit_visibility: visibility == Some(None),
        retention,
        immutable_tags,
        signing_keys,
        require_signature,
        ..RepositoryChange::default()
    }
}
