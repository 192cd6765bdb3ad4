//! Adds, lists and removes grants. A grant gives one account, DID or team access to one repository, to
//! every repository under a prefix, or to every repository.

use serde::{Deserialize, Serialize};
use sqlx::{AnyExecutor, AssertSqlSafe};
use utoipa::{IntoParams, ToSchema};

use super::facts::{NamespaceRow, load_namespace, lock_and_claim_namespace, namespace_columns};
use super::subject::{Named, SubjectColumns, subject_columns};
use super::teams::team_id;
use super::{Grantee, Hold, Subject};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Ability, GrantFacts, HoldFacts, Permit, RepositoryAction, authorize, can};
use crate::types::{
    Cursor, Did, Expiry, GrantId, Handle, NamePattern, NamespaceName, Page, PageRequest,
    RepositoryName, Set, TeamName, Timestamp, Username,
};

/// The `namespace` column of a grant on every repository. No real namespace can have this name.
const EVERY_NAMESPACE: &str = "*";
const MAX_GRANTS_PER_NAMESPACE: i64 = 100_000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGrant {
    /// A repository name, `prefix/*` for every repository under a prefix, or `*` for every repository.
    pub repository: NamePattern,
    pub account: Option<Username>,
    pub did: Option<Did>,
    /// Resolved to its current DID, which the grant stores instead of the handle.
    pub handle: Option<Handle>,
    pub team: Option<TeamName>,
    #[schema(value_type = Vec<RepositoryAction>)]
    pub actions: Set<RepositoryAction>,
    pub expires_at: Option<Timestamp>,
}

/// A grant that is ready to write: its grantee is no handle.
pub struct GrantTerms {
    pub repository: NamePattern,
    pub grantee: Grantee,
    pub actions: Set<RepositoryAction>,
    pub expires_at: Option<Timestamp>,
}

impl From<GrantTerms> for NewGrant {
    fn from(GrantTerms { repository, grantee, actions, expires_at }: GrantTerms) -> Self {
        let new = Self {
            repository,
            actions,
            expires_at,
            account: None,
            did: None,
            handle: None,
            team: None,
        };
        match grantee {
            Grantee::Team(team) => Self { team: Some(team), ..new },
            Grantee::Person(Subject::Account(name)) => Self { account: Some(name), ..new },
            Grantee::Person(Subject::Did(did)) => Self { did: Some(did), ..new },
            Grantee::Person(Subject::Handle(handle)) => Self { handle: Some(handle), ..new },
            Grantee::Person(Subject::Pattern(_)) => new,
        }
    }
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct GrantFilter {
    /// Return only the grants that apply to this repository, by exact name or by prefix.
    #[param(inline)]
    pub repository: Option<RepositoryName>,
    /// Return only the grants that apply in this namespace.
    #[param(inline)]
    pub namespace: Option<NamespaceName>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct GrantRecord {
    #[sqlx(rename = "id")]
    pub grant_id: GrantId,
    pub repository: NamePattern,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub holder: Named,
    #[schema(value_type = Vec<RepositoryAction>)]
    pub actions: Set<RepositoryAction>,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
    #[serde(skip)]
    namespace: String,
    #[serde(skip)]
    #[sqlx(flatten)]
    ownership: NamespaceRow,
}

macro_rules! select_grants {
    ($rest:literal) => {
        concat!(
            "SELECT repository, actions, namespace, personal, owner_id, owner_team, namespace_visibility,
                 (SELECT t.name FROM teams t WHERE t.id = team_id) AS team, ",
            subject_columns!(),
            "FROM repository_grants JOIN (SELECT n.name,",
            namespace_columns!(),
            "FROM namespaces n) owners ON owners.name = namespace ",
            $rest
        )
    };
}

impl GrantRecord {
    async fn load(db: impl AnyExecutor<'_>, id: &GrantId) -> Result<Self> {
        let query = sqlx::query_as(select_grants!("WHERE id = $1")).bind(id);
        query.fetch_optional(db).await?.ok_or_else(|| Error::not_found("grant"))
    }

    fn facts(&self, hold: &HoldFacts) -> GrantFacts {
        let (namespace, HoldFacts { standing, listener }) =
            (self.ownership.of(&self.namespace), hold.clone());
        GrantFacts { repository: self.repository.clone(), namespace, standing, listener }
    }

    pub fn is_managed_by(&self, browse: &Permit<can::BrowseAccess>, now: Timestamp) -> bool {
        can::ManageGrants::decide(browse.actor(), &self.facts(browse), now).allowed()
    }

    fn is_held_by(&self, hold: &HoldFacts) -> bool {
        hold.standing.grants.iter().any(|held| held.id == self.grant_id)
    }

    fn entry(&self, permit: &Permit<can::ManageGrants>, action: Action) -> Entry {
        let Self { holder, actions, repository, expiry, .. } = self;
        let detail = format!("{holder} may {} {repository}, expires {expiry}", actions.join(","));
        Entry::allowed(permit, action).on(&self.grant_id).detail(detail)
    }
}

fn namespace_column(pattern: &NamePattern) -> Result<&str> {
    (pattern.namespace().or((*pattern == NamePattern::EVERYTHING).then_some(EVERY_NAMESPACE)))
        .ok_or_else(|| Error::invalid("repository: must be a name, prefix/* or *"))
}

impl Hold {
    pub async fn add_grant(
        &self,
        browse: &Permit<can::BrowseAccess>,
        new: NewGrant,
    ) -> Result<GrantRecord> {
        let NewGrant { repository, account, did, handle, team, actions, expires_at } = new;
        self.context.now().check_expiry(expires_at)?;
        let browse = self.with_handle_for(browse, namespace_column(&repository)?).await?;
        let names_a_person = account.is_some() || did.is_some() || handle.is_some();
        let grantee = match (team, Subject::one_of(account, did, handle, None)) {
            (Some(team), _) if !names_a_person => Grantee::Team(team),
            (None, Ok(person)) => Grantee::Person(self.pin(person).await?),
            _ => return Err(Error::invalid("give exactly one of account, did, handle and team")),
        };
        let mut tx = self.context.store.begin().await?;
        let terms = GrantTerms { repository, grantee, actions, expires_at };
        let record = self.write_grant(&mut tx, &browse, terms).await?;
        tx.commit().await.map(|()| record)
    }

    /// Writes a grant. If the grantee already has one with the same actions, that one remains, with the
    /// later of the two expiries: a new grant never narrows an existing one.
    pub async fn write_grant(
        &self,
        tx: &mut Tx,
        browse: &Permit<can::BrowseAccess>,
        GrantTerms { repository, grantee, actions, expires_at }: GrantTerms,
    ) -> Result<GrantRecord> {
        if actions.is_empty() {
            return Err(Error::invalid("actions: give at least one of pull, push and delete"));
        }
        // Authorize inside the transaction, so the namespace's owner cannot change between the
        // check and the insert.
        let (name, now) = (namespace_column(&repository)?, self.context.now());
        let HoldFacts { standing, listener } = HoldFacts::clone(browse);
        lock_and_claim_namespace(tx, name, browse.actor(), &standing).await?;
        let namespace = load_namespace(tx.db(), name).await?.of(name);
        let facts = GrantFacts { repository: repository.clone(), namespace, standing, listener };
        let permit = authorize::<can::ManageGrants>(browse.actor(), facts, now)?;

        let (subject, account_id, team_id) = match &grantee {
            Grantee::Team(team) => {
                let id = team_id(tx.db(), team)
                    .await?
                    .ok_or_else(|| Error::not_found(&format!("team as {team}")))?;
                (id.to_string(), None, Some(id))
            }
            Grantee::Person(person) => {
                let who = SubjectColumns::load(tx.db(), person).await?;
                who.check_can_hold_access(Some(name))?;
                (who.subject, who.account_id, None)
            }
        };
        let recipient = if team_id.is_some() { grantee.to_string() } else { subject.clone() };
        self.check_recipient(browse.actor(), &browse.standing, &recipient)?;

        let extend = sqlx::query_scalar(
            "UPDATE repository_grants
             SET expires_at = CASE WHEN expires_at IS NULL OR expires_at > $4 THEN expires_at ELSE $4 END
             WHERE subject = $1 AND repository = $2 AND actions = $3 RETURNING id",
        );
        let extend = extend.bind(&subject).bind(&repository).bind(&actions).bind(expires_at);
        let id: GrantId = match extend.fetch_all(tx.db()).await?.pop() {
            Some(id) => id,
            None => {
                tx.check_row_limit(
                    "repository_grants",
                    "namespace",
                    name,
                    MAX_GRANTS_PER_NAMESPACE,
                )
                .await?;
                let insert = sqlx::query_scalar(
                    "INSERT INTO repository_grants
                         (id, repository, namespace, subject, account_id, team_id, actions, created_at, expires_at)
                     VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING id",
                );
                insert
                    .bind(GrantId::generate())
                    .bind(&repository)
                    .bind(name)
                    .bind(subject)
                    .bind(account_id)
                    .bind(team_id)
                    .bind(actions)
                    .bind(now)
                    .bind(expires_at)
                    .fetch_one(tx.db())
                    .await?
            }
        };
        let record = GrantRecord::load(tx.db(), &id).await?;
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, record.entry(&permit, Action::GrantAdd)).await?;
        Ok(record)
    }

    /// Lists the grants that the actor manages or has been given.
    pub async fn grants(
        &self,
        browse: &Permit<can::BrowseAccess>,
        filter: &GrantFilter,
        request: &PageRequest,
    ) -> Result<Page<GrantRecord>> {
        let (actor, now) = (browse.actor(), self.context.now());
        let namespace =
            filter.namespace.clone().or(filter.repository.as_ref().map(NamespaceName::of));
        // Read only the rows that can be visible, so that the cost does not grow with other teams' grants.
        let candidates = match &namespace {
            Some(_) => "AND namespace IN ($4, '*')",
            None if browse.also::<can::ManageTeams>(now).is_ok() => "",
            None => {
                "AND id IN (
                     SELECT id FROM repository_grants WHERE subject IN ($5, $6)
                     UNION SELECT g.id FROM namespaces n JOIN repository_grants g ON g.namespace = n.name
                         WHERE n.account_id = $5
                     UNION SELECT g.id FROM team_members m JOIN repository_grants g ON g.team_id = m.team_id
                         WHERE m.account_id = $5
                     UNION SELECT g.id FROM team_members m JOIN teams t ON t.id = m.team_id
                         JOIN repository_grants g ON g.namespace = t.name WHERE m.account_id = $5)"
            }
        };
        let fetch = |batch: PageRequest| {
            let sql = format!(
                "{} WHERE (created_at, id) > ($1, $2) {candidates} ORDER BY created_at, id LIMIT $3",
                select_grants!("")
            );
            sqlx::query_as(AssertSqlSafe(sql))
                .bind(batch.cursor.number)
                .bind(batch.cursor.text.clone())
                .bind(batch.rows())
                .bind(&namespace)
                .bind(actor.account_id())
                .bind(actor.did())
                .fetch_all(self.context.store.reader())
        };
        let visible = |grant: &GrantRecord| {
            filter.repository.as_ref().is_none_or(|name| grant.repository.matches(name))
                && (grant.is_managed_by(browse, now) || grant.is_held_by(browse))
        };
        Ok(request
            .filtered(fetch, visible, |it| Cursor::created(it.created_at, &it.grant_id))
            .await?)
    }

    pub async fn may_remove_grant(
        &self,
        browse: &Permit<can::BrowseAccess>,
        id: &GrantId,
    ) -> Result<bool> {
        Ok(GrantRecord::load(self.context.store.reader(), id)
            .await?
            .is_managed_by(browse, self.context.now()))
    }

    pub async fn remove_grant(
        &self,
        browse: &Permit<can::BrowseAccess>,
        id: &GrantId,
    ) -> Result<GrantRecord> {
        let mut tx = self.context.store.begin().await?;
        let record = self.delete_grant_row(&mut tx, browse, id).await?;
        tx.commit().await.map(|()| record)
    }

    pub async fn delete_grant_row(
        &self,
        tx: &mut Tx,
        browse: &Permit<can::BrowseAccess>,
        id: &GrantId,
    ) -> Result<GrantRecord> {
        let record = GrantRecord::load(tx.db(), id).await?;
        let permit = authorize(browse.actor(), record.facts(browse), self.context.now());
        let permit =
            permit.map_err(Error::from).map_err(|error| match record.is_held_by(browse) {
                true => error,
                false => error.disguised_as(Error::not_found("grant")),
            })?;
        sqlx::query("DELETE FROM repository_grants WHERE id = $1 RETURNING id")
            .bind(id)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(|| Error::not_found("grant"))?;
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, record.entry(&permit, Action::GrantRemove)).await?;
        Ok(record)
    }
}
