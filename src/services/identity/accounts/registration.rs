//! Self-service registration. The response is the same whether or not the username or email address
//! is taken; only the owner of the address learns the outcome, by email.
//!
//! An unconfirmed registration reserves neither its username nor its address: the first
//! registration to be confirmed gets them. Otherwise, registering a username twice would reveal
//! whether the first attempt's address was free, and a stranger could block a username or
//! invalidate another person's link.

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::account::{AccountRow, AccountState};
use super::forgotten_password::anonymous_entry;
use super::management::{PreparedAccount, is_name_reserved};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::config::RegistrationMode;
use crate::platform::mail::Email;
use crate::platform::store::{Topic, Tx};
use crate::policy::{Actor, Role};
use crate::services::identity::challenges::{Challenge, Purpose};
use crate::services::identity::events::RegistrationDiscarded;
use crate::services::identity::secret::Kind;
use crate::services::identity::{Account, Identity};
use crate::types::{AccountId, EmailAddress, Flag, LoginName, Username};

/// How long to keep trying to deliver a registration email that contains no link.
pub(super) const NOTICE_LIFETIME: std::time::Duration = std::time::Duration::from_hours(24);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Registration {
    username: Username,
    email: EmailAddress,
    #[schema(value_type = String, format = Password)]
    password: SecretString,
}

/// The account to create when a verification link is used. It is stored with the link when an
/// earlier, unconfirmed registration already has an account row with that username or address.
#[derive(Serialize, Deserialize)]
struct Claim {
    username: Username,
    email: EmailAddress,
    password_hash: String,
}

impl From<Claim> for PreparedAccount {
    fn from(Claim { username, email, password_hash }: Claim) -> Self {
        let (password_hash, email) = (Some(password_hash), Some(email));
        Self { username, role: Role::User, robot: false, password_hash, email }
    }
}

/// The account that currently has a given username or email address.
#[derive(sqlx_macros::FromRow)]
struct Holder {
    id: AccountId,
    username: Username,
    /// Whether the account has an outstanding verification link. The account's state is not used
    /// for this, because an operator can set any account to `pending_email_verification`.
    is_unconfirmed: Flag,
}

macro_rules! select_holder {
    ($column:literal) => {
        concat!(
            "SELECT id, username, (SELECT count(*) FROM challenges
                 WHERE account_id = accounts.id AND purpose = 'email_verification') AS is_unconfirmed
             FROM accounts WHERE ", $column, " = $1"
        )
    };
}

impl Holder {
    async fn of_address(tx: &mut Tx, email: &EmailAddress) -> Result<Option<Self>> {
        tx.lock(&format!("email {email}")).await?;
        Ok(sqlx::query_as(select_holder!("email")).bind(email).fetch_optional(tx.db()).await?)
    }

    async fn of_name(tx: &mut Tx, name: &Username) -> Result<Option<Self>> {
        Identity::lock_namespace(tx, name).await?;
        Ok(sqlx::query_as(select_holder!("username")).bind(name).fetch_optional(tx.db()).await?)
    }
}

fn entry(outcome: Outcome, reason: &'static str) -> Entry {
    Entry::new(&Actor::Anonymous, Action::Register, outcome, reason)
}

impl Identity {
    /// Fails unless registration is open. Handlers call this before reading the request body, so
    /// that every request gets the same error while registration is closed.
    pub fn check_registration_is_open(&self) -> Result<()> {
        let error = match self.context.settings.registration_mode {
            RegistrationMode::Open => return Ok(()),
            RegistrationMode::Disabled => {
                Error::new(Code::RegistrationDisabled, "this server does not take registrations")
            }
            RegistrationMode::AdminOnly => Error::new(
                Code::RegistrationDisabled,
                "accounts here are by invitation; ask the server's operator for one",
            ),
            RegistrationMode::Paid => Error::new(
                Code::PaymentUnavailable,
                "accounts here are paid for, and there is no way to pay; ask the server's operator",
            ),
        };
        self.context.audit.record_batched(entry(Outcome::Denied, error.code().api_name()));
        Err(error)
    }

    pub async fn register(
        &self,
        Registration { username, email, password }: Registration,
    ) -> Result<()> {
        self.check_registration_is_open()?;
        let password_hash = self.passwords.hash_new(&password).await?;
        let mut tx = self.context.store.begin().await?;
        let at_address = Holder::of_address(&mut tx, &email).await?;
        match self.count_attempt_in(&mut tx, &self.mail_counter(&email)).await {
            Err(error) if error.code() == Code::TooManyAttempts => {
                self.context.audit.record_batched(entry(Outcome::Denied, "throttled"));
                return Ok(());
            }
            spent => spent?,
        }

        let at_name = Holder::of_name(&mut tx, &username).await?;
        let name_is_taken = is_name_reserved(&mut tx, &username).await?
            || at_name.as_ref().is_some_and(|holder| !holder.is_unconfirmed.0);
        let (notice, reason) = match &at_address {
            Some(Holder { username, is_unconfirmed: Flag(false), .. }) => {
                (Email::AlreadyRegistered { username }, "email_taken")
            }
            _ if name_is_taken => (Email::UsernameTaken { username: &username }, "username_taken"),
            _ => {
                let claim = Claim { username, email, password_hash };
                return self.mail_link(tx, claim, at_address.is_some(), at_name.is_some()).await;
            }
        };
        self.mail.queue(&mut tx, &email, notice, self.context.now() + NOTICE_LIFETIME).await?;
        self.context.commit(tx, entry(Outcome::Denied, reason)).await
    }

    async fn mail_link(
        &self,
        mut tx: Tx,
        claim: Claim,
        address_is_pending: bool,
        name_is_pending: bool,
    ) -> Result<()> {
        let (username, email) = (claim.username.clone(), claim.email.clone());
        let (token, entry) = (Kind::MailedLink.generate(), entry(Outcome::Allowed, "open"));
        let link = self.challenge(Purpose::EmailVerification, token.expose_secret());
        if address_is_pending {
            self.challenge(Purpose::RepeatedRegistration, &email).put(&mut tx, None, &()).await?;
        }
        let expires_at = if address_is_pending || name_is_pending {
            self.context.audit.record(&mut tx, entry.detail(&*username)).await?;
            link.put(&mut tx, None, &claim).await?
        } else {
            let account = self.insert_account(&mut tx, claim.into(), entry).await?;
            link.put(&mut tx, Some(&account.id), &()).await?
        };
        let verification =
            Email::Verify { username: &username, token: &token, is_repeat: address_is_pending };
        self.mail.queue(&mut tx, &email, verification, expires_at).await?;
        tx.commit().await
    }

    /// Mails another link to an unconfirmed account. Earlier links keep working, so that a stranger cannot
    /// cancel them.
    pub async fn resend_verification(&self, login: &LoginName) -> Result<()> {
        let is_pending = |it: &AccountRow| it.state == AccountState::PendingEmailVerification;
        let Some((mut tx, account, address)) =
            self.begin_mailing(login, Action::EmailResend, is_pending).await?
        else {
            return Ok(());
        };
        let holder: Holder =
            sqlx::query_as(select_holder!("id")).bind(&account.id).fetch_one(tx.db()).await?;
        let repeated =
            self.challenge(Purpose::RepeatedRegistration, &address).peek::<()>(tx.db()).await?;
        if repeated.is_some() {
            // The account may be a stranger's, with the stranger's password.
            self.mail
                .queue(
                    &mut tx,
                    &address,
                    Email::RegisterAgain,
                    self.context.now() + NOTICE_LIFETIME,
                )
                .await?;
        } else if holder.is_unconfirmed.0 {
            let token = Kind::MailedLink.generate();
            let link = self.challenge(Purpose::EmailVerification, token.expose_secret());
            let expires_at = link.put(&mut tx, Some(&account.id), &()).await?;
            let email =
                Email::Verify { username: &account.username, token: &token, is_repeat: false };
            self.mail.queue(&mut tx, &address, email, expires_at).await?;
        }
        self.context.commit(tx, anonymous_entry(Action::EmailResend, "email", &account)).await
    }

    /// Consumes a verification link and activates the account. This opens no session, and does not
    /// enrol the address as a second factor.
    pub async fn verify_email(&self, token: &SecretString) -> Result<Account> {
        let entry =
            |outcome, reason| Entry::new(&Actor::Anonymous, Action::EmailVerify, outcome, reason);
        let link = self.challenge(Purpose::EmailVerification, token.expose_secret());
        let taken = match link.owner().await? {
            Some(_) => self.take_link(&link).await?.map(|(tx, account)| (tx, account.id)),
            None => self.take_claim(&link).await?,
        };
        let Some((mut tx, id)) = taken else {
            self.context.audit.record_batched(entry(Outcome::Denied, "invalid_link"));
            let message = "this link is used or over two days old, or its name or address now has \
                           an account; sign in if you have confirmed before, or else register again";
            return Err(Error::new(Code::VerificationTokenInvalid, message));
        };
        let activate =
            sqlx::query("UPDATE accounts SET state = 'active', email_verified = 1 WHERE id = $1");
        activate.bind(&id).execute(tx.db()).await?;
        Purpose::EmailVerification.delete_for_account(&mut tx, &id).await?;
        let account = AccountRow::lock(&mut tx, &id).await?;
        let entry = entry(Outcome::Allowed, "link").on(&id).detail(&*account.username);
        self.context.commit(tx, entry).await?;
        Ok(self.describe(account))
    }

    /// Consumes a verification link that has no account row yet, and creates the account. Returns
    /// `None` if the link is invalid, or if its username or address has since been taken.
    async fn take_claim(&self, link: &Challenge<'_>) -> Result<Option<(Tx, AccountId)>> {
        let mut tx = self.context.store.begin().await?;
        let Some(claim) = link.take::<Claim>(&mut tx).await? else { return Ok(None) };
        let at_address = Holder::of_address(&mut tx, &claim.email).await?;
        let at_name = Holder::of_name(&mut tx, &claim.username).await?;
        for holder in at_address.iter().chain(&at_name) {
            if !self.discard_if_unconfirmed(&mut tx, &holder.id).await? {
                return Ok(None);
            }
        }
        if is_name_reserved(&mut tx, &claim.username).await? {
            return Ok(None);
        }
        let entry = entry(Outcome::Allowed, "open");
        let account = self.insert_account(&mut tx, claim.into(), entry).await?;
        Ok(Some((tx, account.id)))
    }

    /// Locks a username for a new account, and deletes any unconfirmed registration that has it.
    pub(super) async fn free_username(&self, tx: &mut Tx, name: &Username) -> Result<()> {
        if let Some(holder) = Holder::of_name(tx, name).await?.filter(|it| it.is_unconfirmed.0) {
            self.discard_if_unconfirmed(tx, &holder.id).await?;
        }
        Ok(())
    }

    /// Locks an address, and deletes any unconfirmed registration that has it. Returns whether it is free.
    pub(super) async fn free_address(&self, tx: &mut Tx, address: &EmailAddress) -> Result<bool> {
        match Holder::of_address(tx, address).await? {
            Some(holder) if holder.is_unconfirmed.0 => {
                self.discard_if_unconfirmed(tx, &holder.id).await
            }
            holder => Ok(holder.is_none()),
        }
    }

    /// Deletes the unconfirmed accounts whose verification links have all expired.
    pub(in crate::services::identity) async fn prune_registrations(&self) -> Result<()> {
        while let Some(id) = sqlx::query_scalar(
            "SELECT account_id FROM challenges expired
             WHERE purpose = $1 AND expires_at <= $2 AND account_id IS NOT NULL AND NOT EXISTS (
                 SELECT 1 FROM challenges WHERE account_id = expired.account_id AND purpose = $1 AND expires_at > $2)
             LIMIT 1",
        )
        .bind(Purpose::EmailVerification)
        .bind(self.context.now())
        .fetch_optional(self.context.store.reader())
        .await?
        {
            let mut tx = self.context.store.begin().await?;
            self.discard_if_unconfirmed(&mut tx, &id).await?;
            tx.commit().await?;
        }
        Ok(())
    }

    /// Deletes the account if it is unconfirmed. Returns `true` if the account no longer exists.
    async fn discard_if_unconfirmed(&self, tx: &mut Tx, id: &AccountId) -> Result<bool> {
        tx.lock(id).await?;
        let holder = sqlx::query_as(select_holder!("id")).bind(id).fetch_optional(tx.db()).await?;
        let Some(Holder { username, is_unconfirmed: Flag(true), .. }) = holder else {
            return Ok(holder.is_none());
        };
        self.discard(tx, id, &username, "unconfirmed").await.map(|()| true)
    }

    /// Deletes an account that nobody finished creating. The caller must hold the account's lock.
    pub(super) async fn discard(
        &self,
        tx: &mut Tx,
        id: &AccountId,
        username: &Username,
        reason: &'static str,
    ) -> Result<()> {
        self.context.events.emit(tx, RegistrationDiscarded { account_id: id.clone() }).await?;
        sqlx::query("DELETE FROM accounts WHERE id = $1").bind(id).execute(tx.db()).await?;
        tx.invalidate(Topic::ACCESS);
        let entry = Entry::by_server(Action::AccountDelete, reason);
        self.context.audit.record(tx, entry.on(id).detail(&**username)).await
    }
}
