//! Bootstraps a new server by creating the first admin, who becomes the hold's captain (owner).

use std::time::Duration;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use secrecy::{ExposeSecret, SecretString};

use super::Hold;
use crate::error::{Code, Error, Result};
use crate::platform::store::Tx;
use crate::policy::{AccountFacts, Actor, BootstrapFacts, Permit, Role, authorize, can};
use crate::services::identity::{Account, MintedToken, NewAccount, NewToken};
use crate::types::{Username, random};

const FIRST_TOKEN_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// The first admin's credentials, which `--init` displays only once.
pub struct FirstLogin {
    pub username: Username,
    pub password: SecretString,
    pub token: MintedToken,
}

impl Hold {
    pub async fn is_bootstrapped(&self) -> Result<bool> {
        let captain = sqlx::query("SELECT id FROM hold WHERE captain_id IS NOT NULL");
        Ok(captain.fetch_optional(self.context.store.reader()).await?.is_some())
    }

    /// Checks the bootstrap secret that a user entered. Once an admin exists, this fails without
    /// comparing, so the response reveals nothing about the secret.
    pub async fn authorize_bootstrap(
        &self,
        typed: &SecretString,
    ) -> Result<Permit<can::Bootstrap>> {
        if self.is_bootstrapped().await? {
            return Err(already_bootstrapped());
        }
        // Compare MACs instead of the secrets, so timing does not reveal even the secret's length.
        let mac = |secret: &SecretString| {
            self.context.keys.mac("bootstrap secret", &[secret.expose_secret().trim().as_bytes()])
        };
        let knows_bootstrap_secret =
            (self.context.settings.bootstrap_secret.as_ref()).is_some_and(|secret| {
                verify_slices_are_equal(&mac(&secret.get()), &mac(typed)).is_ok()
            });
        Ok(authorize(
            &Actor::Anonymous,
            BootstrapFacts { knows_bootstrap_secret },
            self.context.now(),
        )?)
    }

    pub async fn bootstrap(
        &self,
        permit: &Permit<can::Bootstrap>,
        username: Username,
        password: SecretString,
    ) -> Result<Account> {
        let (tx, account) = self.begin_bootstrap(permit, username, password).await?;
        tx.commit().await?;
        Ok(account)
    }

    /// Creates the account `admin` with a random password and a first access token. The transaction
    /// commits only if `deliver` succeeds in displaying these credentials.
    pub async fn init(
        &self,
        permit: &Permit<can::Bootstrap>,
        deliver: impl FnOnce(&FirstLogin) -> Result<()>,
    ) -> Result<()> {
        let password = SecretString::from(random::text::<15>());
        let (mut tx, admin) =
            self.begin_bootstrap(permit, "admin".parse()?, password.clone()).await?;
        let now = self.context.now();
        let minting = authorize(permit.actor(), AccountFacts { account_id: admin.id }, now)?;
        let new = NewToken {
            on_device: false,
            label: Some("first login".parse()?),
            scopes: "repository:*:pull,push,delete".parse()?,
            expires_at: Some(Some(now + FIRST_TOKEN_LIFETIME)),
        };
        let token = self.identity.mint_token_in(&mut tx, &minting, new).await?;
        deliver(&FirstLogin { username: admin.username, password, token })?;
        tx.commit().await
    }

    async fn begin_bootstrap(
        &self,
        permit: &Permit<can::Bootstrap>,
        username: Username,
        password: SecretString,
    ) -> Result<(Tx, Account)> {
        let (password, role) = (Some(password), Some(Role::Admin));
        let new = NewAccount { username, password, role, robot: false };
        let prepared = self.identity.prepare_account(new).await?;
        let mut tx = self.context.store.begin().await?;
        let admin = self.identity.create_first_admin(&mut tx, permit, prepared).await?;
        // If two requests bootstrap concurrently, this conditional update lets only one succeed.
        sqlx::query("UPDATE hold SET captain_id = $1 WHERE captain_id IS NULL RETURNING id")
            .bind(&admin.id)
            .fetch_optional(tx.db())
            .await?
            .ok_or_else(already_bootstrapped)?;
        Ok((tx, admin))
    }
}

fn already_bootstrapped() -> Error {
    Error::new(Code::AlreadyBootstrapped, "this server already has an admin")
}
