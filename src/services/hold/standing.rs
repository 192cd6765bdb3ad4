//! Loads a person's standing: their crew records, teams, bars and grants, and whether they are the
//! captain. Every registry request needs the standing, so it is cached.

use std::sync::Arc;

use sqlx::any::{AnyArguments, AnyRow};
use sqlx::query::QueryAs;
use sqlx::{Any, AssertSqlSafe, FromRow};

use super::Hold;
use crate::error::Result;
use crate::platform::store::{Topic, placeholders};
use crate::policy::{Actor, Bar, Standing};
use crate::types::{AccountId, Did, Flag, Handle, HandleStatus, TeamName};

/// Every identifier by which a crew record, bar or grant can match a person. The handle is part of
/// the cache key, so a cached standing is used only while the resolver returns the same handle.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Person {
    pub account_id: Option<AccountId>,
    pub did: Option<Did>,
    pub handle: HandleStatus,
}

impl Hold {
    pub async fn standing(&self, actor: &Actor) -> Result<Arc<Standing>> {
        self.standing_with(actor, false).await
    }

    /// Returns the actor's standing. The actor's handle is resolved only if `needs_handle` is set,
    /// or if some crew record or bar has a domain pattern.
    pub(super) async fn standing_with(
        &self,
        actor: &Actor,
        needs_handle: bool,
    ) -> Result<Arc<Standing>> {
        let handle = match actor.did() {
            Some(did) if needs_handle || self.has_patterns().await? => {
                self.handle_of(actor, did).await
            }
            _ => HandleStatus::None,
        };
        self.standing_of(Person {
            account_id: actor.named_account_id().cloned(),
            did: actor.did().cloned(),
            handle,
        })
        .await
    }

    pub async fn standing_of(&self, person: Person) -> Result<Arc<Standing>> {
        let load = || async { self.load_standing(&person).await.map(Arc::new) };
        self.standings.get(person.clone(), &[Topic::ACCESS], load).await
    }

    /// Resolves the actor's handle. With ATProto off, returns the last known handle as unverified,
    /// so that it still matches patterns on the barred list.
    async fn handle_of(&self, actor: &Actor, did: &Did) -> HandleStatus {
        match self.identity.resolver() {
            Ok(resolver) => resolver.handle_of(did).await,
            Err(_) => (actor.principal().and_then(|it| it.handle.clone()))
                .map_or(HandleStatus::None, HandleStatus::Claimed),
        }
    }

    async fn has_patterns(&self) -> Result<bool> {
        let any = "SELECT id FROM crew WHERE subject > '*.' AND subject < '*/'
                   UNION ALL SELECT id FROM barred WHERE subject > '*.' AND subject < '*/' LIMIT 1";
        let load = || async {
            Ok(sqlx::query(any).fetch_optional(self.context.store.reader()).await?.is_some())
        };
        self.has_patterns.get((), &[Topic::ACCESS], load).await
    }

    async fn load_standing(&self, person: &Person) -> Result<Standing> {
        let db = self.context.store.reader();
        let hold = sqlx::query_as(
            "SELECT coalesce(configured_public, public), captain_id,
                 (SELECT name FROM team_robots JOIN teams t ON t.id = team_id WHERE account_id = $1)
             FROM hold",
        );
        let (Flag(hold_is_public), captain, robot_of): (Flag, Option<AccountId>, Option<TeamName>) =
            hold.bind(&person.account_id).fetch_one(db).await?;
        let hold_requires_owners = !self.context.settings.shared_namespaces;
        let own_ids: Vec<_> = person
            .account_id
            .as_deref()
            .into_iter()
            .chain(person.did.as_deref())
            .map(str::to_owned)
            .collect();
        if own_ids.is_empty() {
            return Ok(Standing { hold_is_public, hold_requires_owners, ..Standing::default() });
        }
        let with_patterns = |handle: Option<&Handle>| {
            let patterns = handle.into_iter().flat_map(Handle::patterns).map(|it| it.to_string());
            own_ids.iter().cloned().chain(patterns).chain(["*".to_owned()]).collect()
        };
        // An unverified handle can deny access but never grant it: it matches the patterns of bans, but
        // not the patterns of memberships.
        let claimed = match &person.handle {
            HandleStatus::Verified(handle) | HandleStatus::Claimed(handle) => Some(handle),
            HandleStatus::None | HandleStatus::Unknown => None,
        };
        let mut bars = select_by_subjects("id, expires_at FROM barred", with_patterns(claimed))
            .fetch_all(db)
            .await?;
        if person.handle == HandleStatus::Unknown {
            let longest =
                "SELECT id, expires_at FROM barred WHERE subject > '*.' AND subject < '*/'
                           ORDER BY expires_at DESC NULLS FIRST LIMIT 1";
            let longest: Option<Bar> = sqlx::query_as(longest).fetch_optional(db).await?;
            bars.extend(longest.map(|bar| Bar { is_presumed: true, ..bar }));
        }
        let crew = select_by_subjects(
            "id, role, permissions, expires_at, CASE WHEN subject LIKE '*%' THEN subject END AS pattern FROM crew",
            with_patterns(person.handle.verified()),
        );
        let teams = sqlx::query_as(
            "SELECT m.id, name AS team, role, expires_at FROM team_members m JOIN teams t ON t.id = team_id
             WHERE account_id = $1 ORDER BY name",
        );
        let own_grants = select_by_subjects(
            "id, repository, actions, expires_at, CAST(NULL AS TEXT) AS team FROM repository_grants",
            own_ids,
        );
        let mut standing = Standing {
            hold_is_public,
            hold_requires_owners,
            is_captain: captain.is_some() && captain == person.account_id,
            handle: person.handle.clone(),
            bars,
            memberships: crew.fetch_all(db).await?,
            teams: teams.bind(&person.account_id).fetch_all(db).await?,
            grants: own_grants.fetch_all(db).await?,
        };
        if !standing.teams.is_empty() {
            let team_grants = sqlx::query_as(
                "SELECT g.id, repository, actions, g.expires_at, name AS team
                 FROM team_members m JOIN teams t ON t.id = m.team_id JOIN repository_grants g ON g.team_id = t.id
                 WHERE m.account_id = $1 ORDER BY g.created_at, g.id",
            );
            standing.grants.extend(team_grants.bind(&person.account_id).fetch_all(db).await?);
        }
        Ok(match robot_of {
            Some(team) => standing.confined_to(&team),
            None => standing,
        })
    }
}

/// Builds a query for the rows whose subject is in `subjects`. A person's own record sorts before
/// any pattern, so an access decision cites that record.
fn select_by_subjects<T: for<'r> FromRow<'r, AnyRow>>(
    source: &str,
    subjects: Vec<String>,
) -> QueryAs<'static, Any, T, AnyArguments> {
    let among = placeholders(0, 1, subjects.len());
    let sql = format!("SELECT {source} WHERE subject IN {among} ORDER BY subject DESC, created_at");
    subjects.into_iter().fold(sqlx::query_as(AssertSqlSafe(sql)), QueryAs::bind)
}
