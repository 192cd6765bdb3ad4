//! Stores and serves wrapped keys: media keys that a client has encrypted for one of the owner's
//! public keys, or for the contact's public key in a grant.

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::grants::GrantState;
use super::{KeyKind, KeyState, PublicKey, Sharing};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{DataClass, Hidden, Permit, can};
use crate::services::evidence::Metadata;
use crate::services::evidence::Stream;
use crate::types::{
    Cursor, IncidentId, JsonObject, Label, Opaque, Page, PageRequest, PublicKeyId, SharingGrantId,
    StreamId, Timestamp, WrappedKeyId, text_enum,
};

const MAX_WRAPPED_KEYS: i64 = 10_000;
/// Capture devices get a lower limit per incident, so that someone who takes a device cannot use up
/// the limit and prevent the owner from sharing.
const MAX_WRAPPED_KEYS_FOR_DEVICE: i64 = 2_000;

text_enum! {
    WrappedKeyState {
        Active = "active",
        Revoked = "revoked",
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWrappedKey {
    /// The grant that the key is wrapped for. Give exactly one of this and `recipient_key_id`.
    grant_id: Option<SharingGrantId>,
    /// The owner's own public key that the key is wrapped for.
    recipient_key_id: Option<PublicKeyId>,
    stream_id: Option<StreamId>,
    media_key_id: Label,
    wrapping_algorithm: Label,
    wrapping_algorithm_version: Option<Label>,
    wrapped_key_ciphertext: Opaque,
    public_wrapping_metadata: Option<JsonObject>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct WrappedKey {
    wrapped_key_id: WrappedKeyId,
    incident_id: IncidentId,
    stream_id: Option<StreamId>,
    grant_id: Option<SharingGrantId>,
    recipient_key_id: Option<PublicKeyId>,
    media_key_id: Label,
    wrapping_algorithm: Label,
    wrapping_algorithm_version: Option<Label>,
    /// `null` once the wrapped key is revoked.
    wrapped_key_ciphertext: Option<Opaque>,
    public_wrapping_metadata: Option<JsonObject>,
    wrapped_key_state: WrappedKeyState,
    created_at: Timestamp,
}

/// Selects the wrapped keys of the incident `$1`.
macro_rules! select_wrapped_keys {
    ($rest:literal) => {
        concat!(
            "SELECT id AS wrapped_key_id, incident_id, stream_id, grant_id, recipient_key_id, media_key_id,
                 wrapping_algorithm, algorithm_version AS wrapping_algorithm_version,
                 ciphertext AS wrapped_key_ciphertext, metadata AS public_wrapping_metadata,
                 state AS wrapped_key_state, created_at
             FROM wrapped_keys WHERE incident_id = $1 ",
            $rest
        )
    };
}

impl WrappedKey {
    async fn load(
        db: impl AnyExecutor<'_>,
        incident_id: &IncidentId,
        id: &WrappedKeyId,
    ) -> Result<Self> {
        let query = sqlx::query_as(select_wrapped_keys!("AND id = $2")).bind(incident_id).bind(id);
        query.fetch_optional(db).await?.ok_or_else(|| Hidden::Incident.into())
    }

    fn is_visible_to(&self, permit: &Permit<can::ReadWrappedKeys>, now: Timestamp) -> bool {
        permit.delivers(
            self.grant_id.as_ref(),
            self.wrapped_key_state == WrappedKeyState::Active,
            now,
        )
    }
}

impl Sharing {
    /// Stores a wrapped key. This is allowed even in a closed incident, because most incidents are
    /// shared after they are closed.
    pub async fn store_wrapped_key(
        &self,
        permit: &Permit<can::AddEvidence>,
        new: NewWrappedKey,
    ) -> Result<WrappedKey> {
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        let is_device = permit.actor().capture_device().is_some();
        let limit = if is_device { MAX_WRAPPED_KEYS_FOR_DEVICE } else { MAX_WRAPPED_KEYS };
        tx.check_row_limit("wrapped_keys", "incident_id", &permit.incident_id, limit).await?;
        let stream_id = self.check_recipient(&mut tx, permit, &new).await?;
        let public_metadata = serde_json::json!(new.public_wrapping_metadata).to_string();
        let texts = [
            &*new.wrapped_key_ciphertext,
            &public_metadata,
            &new.media_key_id,
            &new.wrapping_algorithm,
        ]
        .map(Some);
        self.evidence
            .charge_metadata(&mut tx, &permit.incident_id, Metadata::Recording, &texts)
            .await?;
        let id = WrappedKeyId::generate();
        sqlx::query(
            "INSERT INTO wrapped_keys (id, incident_id, stream_id, grant_id, recipient_key_id, media_key_id,
                 wrapping_algorithm, algorithm_version, ciphertext, metadata, state, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, 'active', $11)",
        )
        .bind(&id)
        .bind(&permit.incident_id)
        .bind(stream_id)
        .bind(new.grant_id)
        .bind(new.recipient_key_id)
        .bind(new.media_key_id)
        .bind(new.wrapping_algorithm)
        .bind(new.wrapping_algorithm_version)
        .bind(new.wrapped_key_ciphertext)
        .bind(new.public_wrapping_metadata)
        .bind(self.context.now())
        .execute(tx.db())
        .await?;
        let stored = WrappedKey::load(tx.db(), &permit.incident_id, &id).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::WrappedKeyAdd).detail(&*id)).await?;
        Ok(stored)
    }

    /// Checks that the new wrapped key's recipient may receive a key. Returns the stream that the
    /// key applies to, or `None` for the whole incident.
    async fn check_recipient(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::AddEvidence>,
        new: &NewWrappedKey,
    ) -> Result<Option<StreamId>> {
        if let Some(stream_id) = &new.stream_id {
            Stream::load(tx.db(), &permit.incident_id, stream_id).await?;
        }
        match (&new.grant_id, &new.recipient_key_id) {
            (None, Some(id)) => {
                let key =
                    PublicKey::load(tx.db(), permit.owner_id.as_ref(), KeyKind::Own, id).await?;
                // A device may wrap the media key while offline, and upload it after the owner has
                // replaced the public key. A replaced key can still decrypt, so accept the upload:
                // rejecting it would leave the owner unable to decrypt the recording.
                let is_late_upload =
                    key.key_state == KeyState::Replaced && permit.device_id.is_some();
                if key.key_state.is_final() && !is_late_upload {
                    return Err(Error::new(
                        Code::KeyNotActive,
                        format!("that key is {}", key.key_state),
                    ));
                }
                Ok(new.stream_id.clone())
            }
            (Some(id), None) => {
                let grant = self.load_grant(tx.db(), &permit.incident_id, id).await?;
                let stream_id = new.stream_id.clone().or(grant.stream_id.clone());
                let problem = match grant.grant_state {
                    GrantState::Expired | GrantState::Revoked | GrantState::Superseded => {
                        "has ended"
                    }
                    _ if grant.key_state != KeyState::Active => "is for a key that is not active",
                    _ if !grant.data_class.includes(DataClass::Ciphertext) => {
                        "is for metadata only"
                    }
                    _ if grant.stream_id.is_some() && grant.stream_id != stream_id => {
                        "is for another stream"
                    }
                    GrantState::Active | GrantState::Dormant => return Ok(stream_id),
                };
                Err(Error::new(Code::WrappedKeyNotAuthorized, format!("the grant {problem}")))
            }
            _ => Err(Error::invalid("give exactly one of grant_id and recipient_key_id")),
        }
    }

    /// Lists an incident's wrapped keys. The owner sees every key. A contact sees only the active
    /// keys of the grants that currently give that contact access.
    pub async fn wrapped_keys(
        &self,
        permit: &Permit<can::ReadWrappedKeys>,
        request: &PageRequest,
    ) -> Result<Page<WrappedKey>> {
        let now = self.context.now();
        let fetch = |batch: PageRequest| {
            sqlx::query_as(select_wrapped_keys!(
                "AND (created_at, id) > ($2, $3) ORDER BY created_at, id LIMIT $4"
            ))
            .bind(&permit.incident_id)
            .bind(batch.cursor.number)
            .bind(batch.cursor.text.clone())
            .bind(batch.rows())
            .fetch_all(self.context.store.reader())
        };
        let key = |it: &WrappedKey| Cursor::created(it.created_at, &it.wrapped_key_id);
        let page = request.filtered(fetch, |it| it.is_visible_to(permit, now), key).await?;
        self.context
            .audit
            .record_batched_now(Entry::allowed(permit, Action::WrappedKeyRead))
            .await?;
        Ok(page)
    }

    pub async fn wrapped_key(
        &self,
        permit: &Permit<can::ReadWrappedKeys>,
        id: &WrappedKeyId,
    ) -> Result<WrappedKey> {
        let key = WrappedKey::load(self.context.store.reader(), &permit.incident_id, id).await?;
        if !key.is_visible_to(permit, self.context.now()) {
            return Err(Hidden::Incident.into());
        }
        self.context
            .audit
            .record_batched_now(Entry::allowed(permit, Action::WrappedKeyRead))
            .await?;
        Ok(key)
    }

    pub async fn revoke_wrapped_key(
        &self,
        permit: &Permit<can::ShareIncident>,
        id: &WrappedKeyId,
    ) -> Result<WrappedKey> {
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        self.authorize_timer_weakening(&mut tx, permit.actor(), Some(&permit.incident_id)).await?;
        sqlx::query("UPDATE wrapped_keys SET state = 'revoked', ciphertext = NULL WHERE incident_id = $1 AND id = $2")
            .bind(&permit.incident_id)
            .bind(id)
            .execute(tx.db())
            .await?;
        let key = WrappedKey::load(tx.db(), &permit.incident_id, id).await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::WrappedKeyRevoke).detail(&**id))
            .await?;
        Ok(key)
    }
}
