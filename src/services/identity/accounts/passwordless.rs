//! Accounts that never get a password. A link opens such an account's first session, in which its
//! holder adds a passkey and a recovery phrase.

use std::time::Duration;

use secrecy::SecretString;
use unicode_normalization::UnicodeNormalization;

use super::account::{AccountRow, select_accounts};
use super::management::PreparedAccount;
use super::profile::{self, ProfileChange};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::store::Tx;
use crate::policy::{Actor, Permit, Role, can};
use crate::services::identity::sessions::{SignInMethod, end_sessions};
use crate::services::identity::{Identity, SessionOrigin, SignedIn};
use crate::types::{AccountId, DisplayName, Username, random};

/// A contact-only account that has no credential by this age is deleted.
const UNCLAIMED_LIFETIME: Duration = Duration::from_hours(7 * 24);

impl Identity {
    /// Accepts an operator's invitation without choosing a password.
    pub async fn accept_invitation_without_password(
        &self,
        token: &SecretString,
        name: DisplayName,
        origin: SessionOrigin,
    ) -> Result<SignedIn> {
        let (mut tx, account) = self.take_invitation(token).await?;
        if account.role != Role::User || !account.is_unclaimed() {
            return Err(Error::new(Code::InvalidState, "this link is for choosing a password"));
        }
        // Whoever opened an earlier link may still have its session, and tokens from that.
        end_sessions(&mut tx, &account.id, None).await?;
        self.end_tokens(&mut tx, "account_id = $1", &account.id).await?;
        self.record_acceptance(&mut tx, &account).await?;
        self.open_first_session(tx, &account.id, name, origin).await
    }

    /// A password would replace the phrase of an account that has no second factor, so setting one there
    /// takes the right to reset factors.
    pub(super) fn check_password_reset(
        &self,
        permit: &Permit<can::ResetPassword>,
        account: &AccountRow,
    ) -> Result<()> {
        if account.signs_in_by_phrase() && !account.has_factor.0 {
            permit.also::<can::ResetFactors>(self.context.now())?;
        }
        Ok(())
    }

    /// Creates a contact-only account. The caller must have checked a contact invitation.
    pub(in crate::services) async fn create_contact_account(
        &self,
        tx: &mut Tx,
        name: &DisplayName,
    ) -> Result<AccountId> {
        let new = PreparedAccount {
            username: generate_username(name)?,
            role: Role::Contact,
            robot: false,
            password_hash: None,
            email: None,
        };
        let entry = Entry::new(
            &Actor::Anonymous,
            Action::AccountCreate,
            Outcome::Allowed,
            "contact_invitation",
        );
        Ok(self.insert_account(tx, new, entry).await?.id)
    }

    /// Names an account that a link has just given access to, opens its session, and commits `tx`.
    pub(in crate::services) async fn open_first_session(
        &self,
        mut tx: Tx,
        id: &AccountId,
        name: DisplayName,
        origin: SessionOrigin,
    ) -> Result<SignedIn> {
        let change = ProfileChange { display_name: Some(name), time_zone: None };
        let account = profile::update(&mut tx, id, change).await?;
        self.open_session(tx, account, origin, SignInMethod::Link).await
    }

    /// Deletes the contact-only accounts whose holders left before becoming anyone's contact.
    pub(in crate::services::identity) async fn prune_unclaimed_contacts(&self) -> Result<()> {
        while let Some(account) = sqlx::query_as::<_, AccountRow>(select_accounts!(
            "WHERE role = 'contact' AND created_at <= $1 AND password_hash IS NULL
                 AND NOT EXISTS (SELECT 1 FROM passkeys WHERE account_id = accounts.id)
                 AND NOT EXISTS (SELECT 1 FROM recovery_phrases WHERE account_id = accounts.id)
                 AND NOT EXISTS (SELECT 1 FROM relationships WHERE recipient_id = accounts.id)
             LIMIT 1"
        ))
        .bind(self.context.now() - UNCLAIMED_LIFETIME)
        .fetch_optional(self.context.store.reader())
        .await?
        {
            let mut tx = self.context.store.begin_bulk().await?;
            tx.lock(&account.id).await?;
            self.discard(&mut tx, &account.id, &account.username, "unclaimed").await?;
            tx.commit().await?;
        }
        Ok(())
    }
}

/// A username is also a registry namespace. The random suffix stops a contact from taking one that
/// matters, and spares them choosing a name that they will never type.
fn generate_username(name: &DisplayName) -> Result<Username> {
    let first_name = name.split(' ').next().unwrap_or_default();
    let stem: String = first_name.nfkd().filter(char::is_ascii_alphanumeric).take(20).collect();
    let stem = if stem.is_empty() { "contact" } else { &stem };
    Ok(format!("{stem}-{}", random::text::<5>()).parse()?)
}
