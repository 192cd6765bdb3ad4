//! Manages public keys: an account's own keys, which it publishes to the accounts that have it as a
//! contact, and the copies that the account keeps of its contacts' keys.

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Sharing, contacts_lock};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::types::{
    AccountId, ContactId, Cursor, Flag, Label, Opaque, Page, PageRequest, PublicKeyId,
    RecipientKey, Timestamp, WRAPPING_ALGORITHM, text_enum,
};

const MAX_KEYS: i64 = 1000;
/// Only this many of an account's newest keys are published, to keep relationship lists small.
const MAX_PUBLISHED_KEYS: i64 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyKind {
    Own,
    Contact,
}

text_enum! {
    KeyState {
        PendingVerification = "pending_verification",
        Active = "active",
        Replaced = "replaced",
        Revoked = "revoked",
        Lost = "lost",
    }
}

impl KeyState {
    pub(super) fn is_final(self) -> bool {
        !matches!(self, Self::PendingVerification | Self::Active)
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPublicKey {
    /// For a contact's key: the account that gets access through grants tied to this key.
    recipient_account_id: Option<AccountId>,
    /// Set this to add another key to an existing contact.
    contact_id: Option<ContactId>,
    display_label: Option<Label>,
    wrapping_algorithm: Label,
    public_key: Opaque,
    public_key_fingerprint: Option<Label>,
    /// Defaults to `active` for the account's own key, and `pending_verification` for a contact's.
    key_state: Option<KeyState>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyChange {
    pub display_label: Option<Label>,
    pub key_state: Option<KeyState>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct PublicKey {
    pub(super) public_key_id: PublicKeyId,
    /// Equal to `public_key_id` for an account's own key, and `null` for a contact's key.
    recipient_key_id: Option<PublicKeyId>,
    contact_id: Option<ContactId>,
    recipient_account_id: Option<AccountId>,
    version: i64,
    display_label: Option<Label>,
    wrapping_algorithm: Label,
    public_key: Opaque,
    public_key_fingerprint: Option<Label>,
    pub(super) key_state: KeyState,
    /// Whether the contact has since replaced this key, and so may no longer have the private key.
    replaced_by_holder: Flag,
    created_at: Timestamp,
    updated_at: Timestamp,
}

pub(super) struct KeyCopy {
    pub public_key_id: PublicKeyId,
    pub contact_id: ContactId,
}

/// Selects keys stored by the account `$1`: its own keys if `$2` is 1, otherwise its contacts'
/// keys.
macro_rules! select_keys {
    ($rest:literal) => {
        concat!(
            "SELECT id AS public_key_id, CASE WHEN contact_id IS NULL THEN id END AS recipient_key_id,
                 contact_id, recipient_id AS recipient_account_id, version, display_label,
                 wrapping_algorithm, public_key, fingerprint AS public_key_fingerprint,
                 state AS key_state, created_at, updated_at,
                 (SELECT count(*) FROM public_keys o WHERE o.owner_id = k.recipient_id AND o.contact_id IS NULL
                  AND o.public_key = k.public_key AND o.state = 'replaced') AS replaced_by_holder
             FROM public_keys k WHERE owner_id = $1 AND (contact_id IS NULL) = ($2 = 1) ",
            $rest
        )
    };
}

impl KeyKind {
    fn column(self) -> Flag {
        Flag(self == Self::Own)
    }
}

impl PublicKey {
    pub(super) async fn load(
        db: impl AnyExecutor<'_>,
        owner_id: Option<&AccountId>,
        kind: KeyKind,
        id: &PublicKeyId,
    ) -> Result<Self> {
        let query =
            sqlx::query_as(select_keys!("AND id = $3")).bind(owner_id).bind(kind.column()).bind(id);
        query.fetch_optional(db).await?.ok_or_else(|| Error::not_found("key"))
    }

    /// Returns a contact's keys, newest first, or a not-found error if there are none.
    async fn of_contact(
        tx: &mut Tx,
        owner_id: Option<&AccountId>,
        id: &ContactId,
    ) -> Result<Vec<Self>> {
        let query = sqlx::query_as(select_keys!("AND contact_id = $3 ORDER BY version DESC"));
        let keys = query
            .bind(owner_id)
            .bind(KeyKind::Contact.column())
            .bind(id)
            .fetch_all(tx.db())
            .await?;
        if keys.is_empty() { Err(Error::not_found("contact")) } else { Ok(keys) }
    }

    /// Returns the `wanted` key if given, otherwise the contact's newest active key. Fails if there
    /// is no such active key.
    pub(super) async fn active_of_contact(
        tx: &mut Tx,
        owner_id: Option<&AccountId>,
        id: &ContactId,
        wanted: Option<&PublicKeyId>,
    ) -> Result<Self> {
        let is_usable = |key: &Self| {
            key.key_state == KeyState::Active && wanted.is_none_or(|id| *id == key.public_key_id)
        };
        Self::of_contact(tx, owner_id, id).await?.into_iter().find(is_usable).ok_or_else(|| {
            Error::new(Code::KeyNotActive, "the contact has no such active key; verify one first")
        })
    }

    /// Removes the fields that identify the key's holder, leaving what a client needs to wrap a
    /// media key.
    fn anonymous(self) -> Self {
        Self { display_label: None, recipient_account_id: None, ..self }
    }
}

impl Sharing {
    pub async fn add_key(
        &self,
        permit: &Permit<can::ManageContacts>,
        kind: KeyKind,
        new: NewPublicKey,
    ) -> Result<PublicKey> {
        let mut tx = self.begin_key_change(permit).await?;
        let key = self.insert_key(&mut tx, &permit.account_id, kind, new).await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::KeyAdd).on(&key.public_key_id))
            .await?;
        Ok(key)
    }

    /// Lists the account's keys of one kind. A capture device sees only active keys, without the
    /// fields that identify their holders.
    pub async fn keys(
        &self,
        permit: &Permit<can::BrowseEvidence>,
        kind: KeyKind,
        request: &PageRequest,
    ) -> Result<Page<PublicKey>> {
        let is_device = permit.actor().capture_device().is_some();
        let query = sqlx::query_as(select_keys!(
            "AND ($3 = 0 OR state = 'active') AND (created_at, id) > ($4, $5) ORDER BY created_at, id LIMIT $6"
        ))
        .bind(&permit.account_id)
        .bind(kind.column())
        .bind(Flag(is_device));
        let position = |key: &PublicKey| Cursor::created(key.created_at, &key.public_key_id);
        let page = self.context.store.page(query, request, position).await?;
        Ok(if is_device { page.map(PublicKey::anonymous) } else { page })
    }

    pub async fn key(
        &self,
        permit: &Permit<can::ManageContacts>,
        kind: KeyKind,
        id: &PublicKeyId,
    ) -> Result<PublicKey> {
        PublicKey::load(self.context.store.reader(), Some(&permit.account_id), kind, id).await
    }

    pub async fn has_key(&self, permit: &Permit<can::ManageContacts>) -> Result<bool> {
        Ok(!self.published_keys(&permit.account_id).await?.is_empty())
    }

    pub(super) async fn published_keys(&self, account_id: &AccountId) -> Result<Vec<PublicKey>> {
        let query =
            sqlx::query_as(select_keys!("AND state = 'active' ORDER BY version DESC LIMIT $3"));
        let query = query.bind(account_id).bind(KeyKind::Own.column()).bind(MAX_PUBLISHED_KEYS);
        Ok(query
            .fetch_all(self.context.store.reader())
            .await?
            .into_iter()
            .map(PublicKey::anonymous)
            .collect())
    }

    pub async fn change_key(
        &self,
        permit: &Permit<can::ManageContacts>,
        kind: KeyKind,
        id: &PublicKeyId,
        change: KeyChange,
    ) -> Result<PublicKey> {
        if change.key_state == Some(KeyState::Replaced) {
            return Err(Error::invalid("key_state: a key becomes replaced through …/replace"));
        }
        let mut tx = self.begin_key_change(permit).await?;
        let key = self.update_key(&mut tx, permit, kind, id, change).await?;
        let entry = Entry::allowed(permit, Action::KeyUpdate).on(id).detail(key.key_state.name());
        self.context.commit(tx, entry).await?;
        Ok(key)
    }

    /// Marks a key as replaced and returns the new key. Media keys that were wrapped for the old
    /// key are not changed.
    pub async fn replace_key(
        &self,
        permit: &Permit<can::ManageContacts>,
        kind: KeyKind,
        id: &PublicKeyId,
        mut new: NewPublicKey,
    ) -> Result<PublicKey> {
        let mut tx = self.begin_key_change(permit).await?;
        let change = KeyChange { display_label: None, key_state: Some(KeyState::Replaced) };
        let old = self.update_key(&mut tx, permit, kind, id, change).await?;
        if new.contact_id.is_some() && new.contact_id != old.contact_id {
            return Err(Error::invalid("contact_id: a key is replaced by one of the same contact"));
        }
        new.contact_id = old.contact_id;
        new.display_label = new.display_label.or(old.display_label);
        let key = self.insert_key(&mut tx, &permit.account_id, kind, new).await?;
        self.context
            .commit(
                tx,
                Entry::allowed(permit, Action::KeyReplace).on(id).detail(&*key.public_key_id),
            )
            .await?;
        Ok(key)
    }

    /// Returns the owner's active copy of a key that the contact has published, and creates the copy if
    /// there is none. The caller must hold the owner's [`contacts_lock`].
    pub(super) async fn copy_published_key(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        contact_account_id: &AccountId,
        key: &RecipientKey,
    ) -> Result<KeyCopy> {
        let published = sqlx::query(
            "SELECT id FROM public_keys WHERE owner_id = $1 AND contact_id IS NULL AND public_key = $2 AND state = 'active'",
        );
        if published.bind(contact_account_id).bind(key).fetch_optional(tx.db()).await?.is_none() {
            return Err(Error::new(
                Code::KeyNotActive,
                "public_key: publish it as your own key first",
            ));
        }
        let newest: Option<PublicKey> = sqlx::query_as(select_keys!(
            "AND recipient_id = $3 ORDER BY created_at DESC, version DESC LIMIT 1"
        ))
        .bind(owner_id)
        .bind(KeyKind::Contact.column())
        .bind(contact_account_id)
        .fetch_optional(tx.db())
        .await?;
        let public_key: Opaque = key.to_string().parse()?;
        let copy = match newest {
            Some(same) if same.key_state == KeyState::Active && same.public_key == public_key => {
                same
            }
            // Add a version to any earlier contact, so that the owner's defaults still include them.
            earlier => {
                let new = NewPublicKey {
                    recipient_account_id: Some(contact_account_id.clone()),
                    contact_id: earlier.and_then(|it| it.contact_id),
                    display_label: None,
                    wrapping_algorithm: WRAPPING_ALGORITHM.parse()?,
                    public_key,
                    public_key_fingerprint: Some(key.fingerprint().parse()?),
                    key_state: Some(KeyState::Active),
                };
                self.insert_key(tx, owner_id, KeyKind::Contact, new).await?
            }
        };
        let contact_id =
            copy.contact_id.ok_or_else(|| Error::internal("a contact's key has no contact"))?;
        Ok(KeyCopy { public_key_id: copy.public_key_id, contact_id })
    }

    async fn begin_key_change(&self, permit: &Permit<can::ManageContacts>) -> Result<Tx> {
        let mut tx = self.context.store.begin().await?;
        tx.lock(&contacts_lock(&permit.account_id)).await?;
        Ok(tx)
    }

    async fn insert_key(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        kind: KeyKind,
        new: NewPublicKey,
    ) -> Result<PublicKey> {
        let (contact_id, recipient_id, default_state) = match kind {
            KeyKind::Own if new.contact_id.is_some() || new.recipient_account_id.is_some() => {
                return Err(Error::invalid(
                    "contact_id and recipient_account_id are for a contact's key",
                ));
            }
            KeyKind::Own => (None, None, KeyState::Active),
            KeyKind::Contact => {
                let (contact_id, recipient_id) = contact_of(tx, owner_id, &new).await?;
                (Some(contact_id), recipient_id, KeyState::PendingVerification)
            }
        };
        let state = new.key_state.unwrap_or(default_state);
        if state.is_final() {
            return Err(Error::invalid("key_state: a new key is pending_verification or active"));
        }
        tx.check_row_limit("public_keys", "owner_id", owner_id, MAX_KEYS).await?;
        let id = PublicKeyId::generate();
        sqlx::query(
            "INSERT INTO public_keys (id, owner_id, contact_id, recipient_id, version, display_label,
                 wrapping_algorithm, public_key, fingerprint, state, created_at, updated_at)
             VALUES ($1, $2, $3, $4,
                 (SELECT count(*) + 1 FROM public_keys WHERE owner_id = $2 AND contact_id IS NOT DISTINCT FROM $3),
                 $5, $6, $7, $8, $9, $10, $10)",
        )
        .bind(&id)
        .bind(owner_id)
        .bind(contact_id)
        .bind(recipient_id)
        .bind(new.display_label)
        .bind(new.wrapping_algorithm)
        .bind(new.public_key)
        .bind(new.public_key_fingerprint)
        .bind(state)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        PublicKey::load(tx.db(), Some(owner_id), kind, &id).await
    }

    async fn update_key(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageContacts>,
        kind: KeyKind,
        id: &PublicKeyId,
        change: KeyChange,
    ) -> Result<PublicKey> {
        let old = PublicKey::load(tx.db(), Some(&permit.account_id), kind, id).await?;
        let state = change.key_state.unwrap_or(old.key_state);
        let is_repeat = state == old.key_state && change.key_state != Some(KeyState::Replaced);
        if old.key_state.is_final() && !is_repeat {
            return Err(Error::new(
                Code::InvalidState,
                format!("the key is {}, which is final", old.key_state),
            ));
        }
        match kind {
            _ if state == old.key_state => {}
            KeyKind::Contact if old.key_state == KeyState::Active => {
                self.authorize_timer_weakening(tx, permit.actor(), None).await?
            }
            KeyKind::Own if state.is_final() => {
                self.notify_key_change(tx, &permit.account_id, &old.public_key).await?
            }
            _ => {}
        }
        // When an account marks its own key revoked or lost, give the same state to other accounts'
        // copies of the key, so that those accounts stop wrapping media keys for it.
        let is_revoked_or_lost =
            kind == KeyKind::Own && matches!(state, KeyState::Revoked | KeyState::Lost);
        sqlx::query(
            "UPDATE public_keys SET state = $1, updated_at = $2,
                 display_label = CASE WHEN id = $3 THEN $4 ELSE display_label END
             WHERE id = $3 OR recipient_id = $5 AND public_key = $6 AND state IN ('pending_verification', 'active')",
        )
        .bind(state)
        .bind(self.context.now())
        .bind(id)
        .bind(change.display_label.or(old.display_label))
        .bind(is_revoked_or_lost.then_some(&permit.account_id))
        .bind(old.public_key)
        .execute(tx.db())
        .await?;
        PublicKey::load(tx.db(), Some(&permit.account_id), kind, id).await
    }
}

/// Returns the contact that a new key belongs to, and the account that the key is bound to. All
/// keys of one contact must be bound to the same account.
async fn contact_of(
    tx: &mut Tx,
    owner_id: &AccountId,
    new: &NewPublicKey,
) -> Result<(ContactId, Option<AccountId>)> {
    let mut recipient_id = new.recipient_account_id.clone();
    if let Some(id) = &recipient_id {
        let account = sqlx::query("SELECT id FROM accounts WHERE id = $1").bind(id);
        account.fetch_optional(tx.db()).await?.ok_or_else(|| Error::not_found("account"))?;
    }
    let Some(contact_id) = &new.contact_id else {
        return Ok((ContactId::generate(), recipient_id));
    };
    let earlier = PublicKey::of_contact(tx, Some(owner_id), contact_id).await?;
    if let Some(bound) = earlier.into_iter().find_map(|key| key.recipient_account_id)
        && *recipient_id.get_or_insert(bound.clone()) != bound
    {
        return Err(Error::invalid(
            "recipient_account_id: that contact is bound to another account",
        ));
    }
    Ok((contact_id.clone(), recipient_id))
}
