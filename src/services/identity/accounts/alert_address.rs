//! The email address that receives an account's alerts. Many accounts have no other address. An
//! alert that silently reaches nobody is worse than no alert, so an address is used only after the
//! user enters a code that was emailed to it.

use secrecy::SecretString;
use serde::Serialize;
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use crate::error::Result;
use crate::platform::audit::{Action, Entry};

use crate::policy::{Permit, can};
use crate::services::identity::Identity;

use crate::services::identity::challenges::Purpose;
use crate::types::{AccountId, EmailAddress, Flag, Timestamp};

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct AlertAddress {
    /// The address chosen for alerts. Falls back to the registration address, then to the address
    /// of the email second factor.
    pub email: Option<EmailAddress>,
    pub chosen: Flag,
}

impl AlertAddress {
    pub async fn of(db: impl AnyExecutor<'_>, id: &AccountId) -> Result<Self> {
        let query = sqlx::query_as(
            "SELECT coalesce(c.address, a.email, f.address) AS email,
                 CASE WHEN c.address IS NULL THEN 0 ELSE 1 END AS chosen
             FROM accounts a LEFT JOIN alert_addresses c ON c.account_id = a.id
             LEFT JOIN email_factors f ON f.account_id = a.id WHERE a.id = $1",
        );
        Ok(query
            .bind(id)
            .fetch_optional(db)
            .await?
            .unwrap_or(Self { email: None, chosen: Flag(false) }))
    }
}

impl Identity {
    pub async fn alert_address(
        &self,
        permit: &Permit<can::ManageContacts>,
    ) -> Result<AlertAddress> {
        AlertAddress::of(self.context.store.reader(), &permit.account_id).await
    }

    pub async fn propose_alert_address(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        address: &EmailAddress,
    ) -> Result<Timestamp> {
        self.mail_address_code(permit, Purpose::AlertAddress, address).await
    }

    pub async fn confirm_alert_address(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        code: &SecretString,
    ) -> Result<AlertAddress> {
        let mut tx = self.context.store.begin().await?;
        let address = self.take_address_code(&mut tx, permit, Purpose::AlertAddress, code).await?;
        sqlx::query(
            "INSERT INTO alert_addresses (account_id, address) VALUES ($1, $2)
             ON CONFLICT (account_id) DO UPDATE SET address = $2",
        )
        .bind(&permit.account_id)
        .bind(&address)
        .execute(tx.db())
        .await?;
        self.context.commit(tx, Entry::allowed(permit, Action::AddressSet)).await?;
        Ok(AlertAddress { email: Some(address), chosen: Flag(true) })
    }

    pub async fn remove_alert_address(&self, permit: &Permit<can::ActOnFreshProof>) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let remove = sqlx::query("DELETE FROM alert_addresses WHERE account_id = $1");
        remove.bind(&permit.account_id).execute(tx.db()).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::AddressRemove)).await
    }
}
