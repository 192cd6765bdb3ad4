//! An account's profile: the name that other people see, and the time zone of its emails.

use serde::Deserialize;
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::account::AccountRow;
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::identity::{Account, Identity};
use crate::types::{AccountId, DisplayName, LocalTime, Timestamp, Username, ZoneName};

#[derive(Clone, sqlx_macros::FromRow)]
pub struct Profile {
    pub username: Username,
    display_name: Option<DisplayName>,
    time_zone: Option<ZoneName>,
}

/// An omitted field keeps its value.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ProfileChange {
    pub display_name: Option<DisplayName>,
    pub time_zone: Option<ZoneName>,
}

impl Profile {
    pub async fn of(db: impl AnyExecutor<'_>, id: &AccountId) -> Result<Self> {
        let query =
            sqlx::query_as("SELECT username, display_name, time_zone FROM accounts WHERE id = $1");
        query.bind(id).fetch_optional(db).await?.ok_or_else(|| Error::not_found("account"))
    }

    pub fn name(&self) -> &str {
        self.display_name.as_deref().unwrap_or(&self.username)
    }

    pub fn local(&self, time: Timestamp) -> LocalTime<'_> {
        LocalTime(time, self.time_zone.as_ref())
    }
}

impl Identity {
    pub async fn change_profile(
        &self,
        permit: &Permit<can::ManageCredentials>,
        change: ProfileChange,
    ) -> Result<Account> {
        if change.time_zone.as_ref().is_some_and(|zone| !zone.is_known()) {
            return Err(Error::invalid("time_zone: must be an IANA name such as Europe/Vienna"));
        }
        let mut tx = self.context.store.begin().await?;
        let account = update(&mut tx, &permit.account_id, change).await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::AccountUpdate).detail("profile"))
            .await?;
        Ok(self.describe(account))
    }
}

/// Locks and changes the account, and returns its new state.
pub(super) async fn update(
    tx: &mut Tx,
    id: &AccountId,
    change: ProfileChange,
) -> Result<AccountRow> {
    tx.lock(id).await?;
    sqlx::query(
        "UPDATE accounts SET display_name = coalesce($1, display_name), time_zone = coalesce($2, time_zone)
         WHERE id = $3",
    )
    .bind(change.display_name)
    .bind(change.time_zone)
    .bind(id)
    .execute(tx.db())
    .await?;
    AccountRow::lock(tx, id).await
}
