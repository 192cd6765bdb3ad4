//! Everything that the hold has on one person. This runs on every registry request, so it is cached.

use std::sync::Arc;

use sqlx::any::{AnyArguments, AnyRow};
use sqlx::query::QueryAs;
use sqlx::{Any, AssertSqlSafe, FromRow};

use super::Hold;
use crate::error::Result;
use crate::platform::store::{Topic, placeholders};
use crate::policy::{Actor, Bar, Standing};
use crate::types::{AccountId, Did, Flag, Handle, HandleStatus};

/// All that a record can name someone by. The handle is part of the cache's key, so a standing
/// lasts no longer than the resolver vouches for it.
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

    /// A handle is resolved only if the caller needs it, or some pattern does.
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
            account_id: actor.account_behind().cloned(),
            did: actor.did().cloned(),
            handle,
        })
        .await
    }

    pub async fn standing_of(&self, person: Person) -> Result<Arc<Standing>> {
        let load = || async { self.load_standing(&person).await.map(Arc::new) };
        self.standings.get(person.clone(), &[Topic::ACCESS], load).await
    }

    /// With ATProto off, the last handle that it had can still bar it.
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
        let (Flag(hold_is_public), captain): (Flag, Option<AccountId>) =
            sqlx::query_as("SELECT coalesce(configured_public, public), captain_id FROM hold")
                .fetch_one(db)
                .await?;
        let own: Vec<_> = person
            .account_id
            .as_deref()
            .into_iter()
            .chain(person.did.as_deref())
            .map(str::to_owned)
            .collect();
        if own.is_empty() {
            return Ok(Standing { hold_is_public, ..Standing::default() });
        }
        let or_matching = |handle: Option<&Handle>| {
            let patterns = handle.into_iter().flat_map(Handle::patterns).map(|it| it.to_string());
            own.iter().cloned().chain(patterns).chain(["*".to_owned()]).collect()
        };
        // Claiming a handle is enough to be barred for it, and never to be let in by it.
        let claimed = match &person.handle {
            HandleStatus::Verified(handle) | HandleStatus::Claimed(handle) => Some(handle),
            HandleStatus::None | HandleStatus::Unknown => None,
        };
        let mut bars =
            about("id, expires_at FROM barred", or_matching(claimed)).fetch_all(db).await?;
        if person.handle == HandleStatus::Unknown {
            let longest =
                "SELECT id, expires_at FROM barred WHERE subject > '*.' AND subject < '*/'
                           ORDER BY expires_at DESC NULLS FIRST LIMIT 1";
            let longest: Option<Bar> = sqlx::query_as(longest).fetch_optional(db).await?;
            bars.extend(longest.map(|bar| Bar { is_presumed: true, ..bar }));
        }
        let crew = about(
            "id, role, permissions, expires_at FROM crew",
            or_matching(person.handle.verified()),
        );
        Ok(Standing {
            hold_is_public,
            is_captain: captain.is_some() && captain == person.account_id,
            handle: person.handle.clone(),
            bars,
            memberships: crew.fetch_all(db).await?,
            grants: about("id, repository, actions, expires_at FROM repository_grants", own)
                .fetch_all(db)
                .await?,
        })
    }
}

/// A person's own record sorts before any pattern, so it is the one that a decision names.
fn about<T: for<'r> FromRow<'r, AnyRow>>(
    source: &str,
    subjects: Vec<String>,
) -> QueryAs<'static, Any, T, AnyArguments> {
    let among = placeholders(0, 1, subjects.len());
    let sql = format!("SELECT {source} WHERE subject IN {among} ORDER BY subject DESC, created_at");
    subjects.into_iter().fold(sqlx::query_as(AssertSqlSafe(sql)), QueryAs::bind)
}
