//! Signing in with an ATProto DID, and linking a DID to an account or unlinking it.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::jobs::{JobKind, Jobs};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Permit, Role, can};
use crate::protocol::atproto::Resolver;
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::accounts::management::{PreparedAccount, is_name_reserved};
use crate::services::identity::challenges::Purpose;
use crate::services::identity::sessions::{SignInMethod, end_sessions};
use crate::services::identity::{Account, Identity, SessionOrigin, SignedIn};
use crate::types::{AccountId, BarredId, Did, Handle, Username, random};

/// A DID whose owner has just authenticated at the DID's PDS.
pub struct ProvenDid {
    pub did: Did,
    /// The DID's handle, or `None` if the handle could not be verified.
    pub handle: Option<Handle>,
}

impl Identity {
    pub fn resolver(&self) -> Result<&Arc<Resolver>> {
        self.resolver
            .as_ref()
            .ok_or_else(|| Error::invalid("handles can be used only with atproto.enabled"))
    }

    pub fn resolver_if_enabled(&self) -> Option<&Resolver> {
        self.resolver.as_deref()
    }

    /// Stores the state of a pending OAuth login for ten minutes, under `secret`.
    pub async fn await_return(&self, secret: &str, content: &impl Serialize) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        self.challenge(Purpose::Authorization, secret).put(&mut tx, None, content).await?;
        tx.commit().await
    }

    /// Returns and deletes the state of a pending OAuth login. The state cannot be used again, even
    /// if the login then fails.
    pub async fn take_return<T: DeserializeOwned>(&self, secret: &str) -> Result<Option<T>> {
        let mut tx = self.context.store.begin().await?;
        let content = self.challenge(Purpose::Authorization, secret).take(&mut tx).await?;
        tx.commit().await.map(|()| content)
    }

    /// Locks a DID. Take this lock before the account's lock, because the DID's account can be
    /// looked up reliably only while the DID is locked.
    pub async fn lock_did(tx: &mut Tx, did: &Did) -> Result<()> {
        tx.lock(did).await
    }

    /// Opens a session for the DID's account and commits `tx`, which must hold the DID's lock. If
    /// the DID has no account, creates an account when `join_permit` is given and fails otherwise.
    pub async fn sign_in_by_did(
        &self,
        mut tx: Tx,
        proven: &ProvenDid,
        join_permit: Option<Permit<can::Join>>,
        origin: SessionOrigin,
    ) -> Result<SignedIn> {
        let known = AccountRow::by_did(tx.db(), &proven.did).await?.map(|account| account.id);
        let id = match (&known, join_permit) {
            (Some(id), _) => id.clone(),
            (None, Some(permit)) => self.create_account_for_did(&mut tx, proven, &permit).await?,
            (None, None) => return Err(not_welcome(&proven.did)),
        };
        let account = AccountRow::lock(&mut tx, &id).await?;
        let was_unlinked = known.is_some() && account.did.as_ref() != Some(&proven.did);
        if was_unlinked || !account.is_active() {
            return Err(Error::new(
                Code::Forbidden,
                "your account here is not active; ask the server's operator",
            ));
        }
        let account = self.attach_did(&mut tx, account, proven).await?;
        self.open_session(tx, account, origin, SignInMethod::Did).await
    }

    /// Links the DID to the caller's account and commits `tx`, which must hold the DID's lock.
    /// Linking the account's current DID again is allowed.
    pub async fn link_did(
        &self,
        mut tx: Tx,
        permit: &Permit<can::ManageCredentials>,
        proven: &ProvenDid,
    ) -> Result<Account> {
        let account = self.lock_own_account(&mut tx, permit).await?;
        if account.did.as_ref().is_some_and(|own| *own != proven.did) {
            return Err(Error::new(
                Code::DidTaken,
                "this account has another identity; unlink that first",
            ));
        }
        if AccountRow::by_did(tx.db(), &proven.did)
            .await?
            .is_some_and(|holder| holder.id != account.id)
        {
            return Err(Error::new(
                Code::DidTaken,
                "that identity signs in to another account here",
            ));
        }
        let account = self.attach_did(&mut tx, account, proven).await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::DidLink).detail(&*proven.did))
            .await?;
        Ok(self.describe(account))
    }

    /// Unlinks the account's DID. Also ends every session but the caller's, because they may have
    /// been opened with that DID.
    pub async fn unlink_did(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        _: &Permit<can::ChangeDid>,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        let did = account.did.as_ref().ok_or_else(|| Error::not_found("linked identity"))?;
        if account.password_hash.is_none() {
            return Err(Error::new(
                Code::InvalidState,
                "this account has no password, so that is its way in",
            ));
        }
        self.detach_did(&mut tx, &account).await?;
        end_sessions(&mut tx, &account.id, permit.actor().session_id()).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::DidUnlink).detail(&**did)).await
    }

    async fn attach_did(
        &self,
        tx: &mut Tx,
        account: AccountRow,
        proven: &ProvenDid,
    ) -> Result<AccountRow> {
        let ProvenDid { did, handle } = proven;
        if account.did.as_ref() != Some(did) || account.handle != *handle {
            self.write_did(tx, &account.id, proven).await?;
        }
        let checked = sqlx::query("UPDATE accounts SET did_checked_at = $1 WHERE id = $2");
        checked.bind(self.context.now()).bind(&account.id).execute(tx.db()).await?;
        // The user now has an OAuth session at their PDS, so retry any records that could not be
        // published without one.
        self.request_publishing(tx, did).await?;
        AccountRow::lock(tx, &account.id).await
    }

    async fn write_did(&self, tx: &mut Tx, id: &AccountId, proven: &ProvenDid) -> Result<()> {
        let ProvenDid { did, handle } = proven;
        HoldRepo::lock(tx).await?;
        sqlx::query("UPDATE accounts SET handle = NULL WHERE handle = $1")
            .bind(handle)
            .execute(tx.db())
            .await?;
        let attach = sqlx::query("UPDATE accounts SET did = $1, handle = $2 WHERE id = $3");
        attach.bind(did).bind(handle).bind(id).execute(tx.db()).await?;
        self.hold_repo.publish(tx, &[did]).await?;
        tx.invalidate(Topic::ACCESS);
        Ok(())
    }

    /// Removes the account's DID, and queues a job to delete the records that Purser wrote to the
    /// DID's PDS.
    pub(in crate::services::identity) async fn detach_did(
        &self,
        tx: &mut Tx,
        account: &AccountRow,
    ) -> Result<()> {
        let Some(did) = &account.did else { return Ok(()) };
        HoldRepo::lock(tx).await?;
        self.copy_bar(tx, &account.id, did, None).await?;
        self.copy_bar(tx, did, &account.id, Some(&account.id)).await?;
        for statement in [
            "UPDATE accounts SET did = NULL, handle = NULL, is_default_hold = 0 WHERE id = $1",
            "DELETE FROM stars WHERE account_id = $1",
        ] {
            sqlx::query(statement).bind(&account.id).execute(tx.db()).await?;
        }
        self.hold_repo.publish(tx, &[did]).await?;
        tx.invalidate(Topic::ACCESS);
        self.request_publishing(tx, did).await
    }

    /// Copies any bar (ban) on `from` to `to`, keeping the later expiry if both are barred. A bar
    /// covers both an account and its linked DID, and unlinking them must not lift it from either.
    async fn copy_bar(
        &self,
        tx: &mut Tx,
        from: &str,
        to: &str,
        account_id: Option<&AccountId>,
    ) -> Result<()> {
        sqlx::query(
            "INSERT INTO barred (id, subject, account_id, reason, created_at, expires_at)
             SELECT $1, $2, $3, reason, created_at, expires_at FROM barred
             WHERE subject = $4 AND (expires_at IS NULL OR expires_at > $5)
             ON CONFLICT (subject) DO UPDATE SET expires_at = excluded.expires_at
             WHERE excluded.expires_at IS NULL OR excluded.expires_at > barred.expires_at",
        )
        .bind(BarredId::generate())
        .bind(to)
        .bind(account_id)
        .bind(from)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        Ok(())
    }

    /// Queues the job that publishes the DID's records. This locks the job's row, which in the lock
    /// order comes after the account and the hold repository.
    async fn request_publishing(&self, tx: &mut Tx, did: &Did) -> Result<()> {
        Jobs::new(self.context.clone()).request(tx, JobKind::PublishRecords, did).await
    }

    async fn create_account_for_did(
        &self,
        tx: &mut Tx,
        proven: &ProvenDid,
        permit: &Permit<can::Join>,
    ) -> Result<AccountId> {
        let stem = username_stem(proven);
        let mut username: Username = stem.parse()?;
        loop {
            tx.lock(&format!("namespace {username}")).await?;
            if AccountRow::by_name(tx.db(), &username).await?.is_none()
                && !is_name_reserved(tx, &username).await?
            {
                break;
            }
            username = format!("{stem}-{}", random::text::<3>()).parse()?;
        }
        let new = PreparedAccount {
            username,
            role: Role::User,
            robot: false,
            password_hash: None,
            email: None,
        };
        let entry = Entry::allowed(permit, Action::AccountCreate);
        let id = self.insert_account(tx, new, entry.clone()).await?.id;
        self.context
            .audit
            .record(tx, entry.doing(Action::DidLink).on(&id).detail(&*proven.did))
            .await?;
        Ok(id)
    }
}

pub fn not_welcome(did: &Did) -> Error {
    let message =
        format!("you have no account here, and are not crew; ask the captain to add {did}");
    Error::new(Code::RegistrationDisabled, message)
}

/// Derives a username from the handle or DID: `alice.example.com` becomes `alice-example-com`. The
/// result is short enough to take a suffix if the name is in use.
fn username_stem(ProvenDid { did, handle }: &ProvenDid) -> String {
    let name = handle.as_deref().unwrap_or(did).to_ascii_lowercase();
    let words: Vec<_> =
        name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|it| !it.is_empty()).collect();
    words.join("-").chars().take(33).collect::<String>().trim_end_matches('-').to_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn every_identity_gives_a_username(
            handle in prop::option::of("([a-b1]([a-]{0,40}b)?\\.){1,3}[a-b]"),
            did in "did:[a-b]{1,4}:[aB1._:%-]{0,50}[aB._-]",
        ) {
            let proven = ProvenDid { did: did.parse().unwrap(), handle: handle.map(|it| it.parse().unwrap()) };
            let stem = username_stem(&proven);
            for name in [format!("{stem}-{}", random::text::<3>()), stem] {
                prop_assert!(name.parse::<Username>().is_ok(), "{}", name);
            }
        }
    }
}
