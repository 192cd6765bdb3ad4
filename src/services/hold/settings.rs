//! Reads and changes the hold's settings: whether it is public, and who its captain (owner) is.

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::Hold;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Ability, Actor, HoldFacts, Listener, Permit, authorize, can};
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;
use crate::types::{AccountId, Flag, Username};

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct HoldSettings {
    pub public: Flag,
    /// Whether `hold.public` is set in the server's configuration. If so, the API cannot change it.
    pub public_is_configured: Flag,
    pub allow_all_crew: Flag,
    pub captain: Option<Username>,
    captain_id: Option<AccountId>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct HoldChange {
    pub public: Option<bool>,
    pub captain: Option<Username>,
}

impl HoldSettings {
    async fn load(db: impl AnyExecutor<'_>) -> Result<Self> {
        let query = sqlx::query_as(
            "SELECT coalesce(configured_public, public) AS public, captain_id,
                 CASE WHEN configured_public IS NULL THEN 0 ELSE 1 END AS public_is_configured,
                 (SELECT count(*) FROM crew WHERE id = 'allow-all') AS allow_all_crew,
                 (SELECT username FROM accounts WHERE id = captain_id) AS captain
             FROM hold",
        );
        Ok(query.fetch_one(db).await?)
    }

    fn entry(&self, permit: &Permit<can::ManageHold>) -> Entry {
        let captain = self.captain.as_deref().unwrap_or("not yet named");
        let visibility = if self.public.0 { "public" } else { "private" };
        Entry::allowed(permit, Action::HoldUpdate)
            .detail(format!("{visibility}, captain {captain}"))
    }
}

impl Hold {
    pub async fn authorize_on_hold<A: Ability<Facts = HoldFacts>>(
        &self,
        actor: &Actor,
        listener: Listener,
    ) -> Result<Permit<A>> {
        let facts = HoldFacts { standing: self.standing(actor).await?, listener };
        Ok(authorize(actor, facts, self.context.now())?)
    }

    pub async fn settings(&self, _: &Permit<can::ViewHold>) -> Result<HoldSettings> {
        HoldSettings::load(self.context.store.reader()).await
    }

    pub async fn change_settings(
        &self,
        permit: &Permit<can::ManageHold>,
        change: HoldChange,
    ) -> Result<HoldSettings> {
        let mut tx = self.context.store.begin().await?;
        tx.lock(Identity::OFFICERS_LOCK).await?;
        HoldRepo::lock(&mut tx).await?;
        let settings = self.write_settings(&mut tx, permit, change).await?;
        self.hold_repo.publish(&mut tx, &[]).await?;
        tx.commit().await.map(|()| settings)
    }

    /// Writes the settings and their audit entry. The caller must then call [`HoldRepo::publish`].
    pub async fn write_settings(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        change: HoldChange,
    ) -> Result<HoldSettings> {
        let before = HoldSettings::load(tx.db()).await?;
        if let Some(public) = change.public.map(Flag).filter(|&public| public != before.public) {
            if before.public_is_configured.0 {
                let message = "hold.public is given in the server's settings; change it there";
                return Err(Error::new(Code::SettingLocked, message));
            }
            sqlx::query("UPDATE hold SET public = $1").bind(public).execute(tx.db()).await?;
            self.emit_pull_access_changed(tx, None).await?;
        }
        if let Some(username) = &change.captain {
            let id: AccountId = sqlx::query_scalar(
                "SELECT id FROM accounts WHERE username = $1 AND state = 'active' AND robot = 0
                     AND role <> 'contact'",
            )
            .bind(username)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(|| {
                Error::invalid(
                    "captain: must be an active account, and neither a robot nor contact-only",
                )
            })?;
            sqlx::query("UPDATE hold SET captain_id = $1").bind(id).execute(tx.db()).await?;
        }
        let after = HoldSettings::load(tx.db()).await?;
        tx.invalidate(Topic::ACCESS);
        self.context.audit.record(tx, after.entry(permit)).await?;
        Ok(after)
    }

    /// Copies `hold.public` and `hold.allow_all_crew` from the configuration to the database at
    /// startup. Changes are therefore audited, and a host command that runs without the server's
    /// configuration still sees the same values.
    pub async fn apply_settings(&self, permit: &Permit<can::ManageHold>) -> Result<()> {
        self.apply_allow_all(permit).await?;

        let mut tx = self.context.store.begin().await?;
        HoldRepo::lock(&mut tx).await?;
        let update = sqlx::query(
            "UPDATE hold SET configured_public = $1 WHERE configured_public IS DISTINCT FROM $1",
        );
        let configured = self.context.settings.hold_public.map(Flag);
        if update.bind(configured).execute(tx.db()).await?.rows_affected() == 0 {
            return Ok(());
        }
        let entry = HoldSettings::load(tx.db()).await?.entry(permit);
        self.hold_repo.publish(&mut tx, &[]).await?;
        tx.invalidate(Topic::ACCESS);
        self.context.commit(tx, entry).await
    }
}
