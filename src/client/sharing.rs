//! Moving media keys: wrapping them for people, and unwrapping one's own.

use serde_json::{Value, json};

use super::crypto::{MediaKey, PublicKey, WRAPPING_ALGORITHM};
use super::home::Pin;
use super::records::{Detail, Grant, WrappedKey};
use super::{Api, Client, Refusal};
use crate::error::{Error, Result};
use crate::types::{IncidentId, Timestamp, Username};

/// Whom a key is wrapped for, as the field that names them and its value.
pub(super) type Recipient<'a> = (&'static str, &'a str);

/// The request that stores `key`, wrapped for `public_key`.
pub(super) fn wrapped(
    id: &IncidentId,
    key: &MediaKey,
    public_key: &PublicKey,
    (field, recipient): Recipient<'_>,
) -> Result<Value> {
    Ok(json!({
        field: recipient,
        "media_key_id": key.id,
        "wrapping_algorithm": WRAPPING_ALGORITHM,
        "wrapping_algorithm_version": "1",
        "wrapped_key_ciphertext": public_key.wrap(id, key)?,
        "public_wrapping_metadata": {"recipient_fingerprint": public_key.fingerprint()},
    }))
}

impl Api {
    pub async fn grants(&self, id: &IncidentId) -> Result<Vec<Grant>, Refusal> {
        self.list("sharing_grants", &format!("/v1/incidents/{id}/sharing-grants")).await
    }

    pub(super) async fn grant(
        &self,
        id: &IncidentId,
        pin: &Pin,
        class: &str,
        expires_at: Option<Timestamp>,
    ) -> Result<Grant, Refusal> {
        let grant = json!({
            "contact_id": pin.contact_id,
            "contact_public_key_id": pin.public_key_id,
            "data_class": class,
            "expires_at": expires_at,
        });
        self.post_for("sharing_grant", &format!("/v1/incidents/{id}/sharing-grants"), grant).await
    }

    pub(super) async fn store_wrapped(
        &self,
        id: &IncidentId,
        wrapped: Value,
    ) -> Result<(), Refusal> {
        self.post::<Value>(&format!("/v1/incidents/{id}/wrapped-keys"), wrapped).await.map(drop)
    }
}

/// Asks as the owner and, if the incident is not the caller's, as a contact.
pub(super) async fn as_either<T>(
    id: &IncidentId,
    ask: impl AsyncFn(String) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    match ask(format!("/v1/incidents/{id}")).await {
        Err(Refusal { status: Some(404), .. }) => {
            ask(format!("/v1/trusted-contact/incidents/{id}")).await
        }
        as_owner => as_owner,
    }
}

impl Client {
    pub async fn incident(&self, id: &IncidentId) -> Result<Detail> {
        Ok(as_either(id, async |path| self.api.get(&path).await).await?)
    }

    /// Those of the incident's keys that something on this machine can open; an error if none.
    pub async fn media_keys(&self, id: &IncidentId) -> Result<Vec<MediaKey>> {
        if let Some(kept) = self.home.media_key(id)? {
            return Ok(vec![kept]);
        }
        let list = async |path| {
            self.api.list::<WrappedKey>("wrapped_keys", &format!("{path}/wrapped-keys")).await
        };
        let (records, private_keys) = (as_either(id, list).await?, self.home.private_keys()?);
        let mut keys = Vec::<MediaKey>::new();
        for WrappedKey { media_key_id, wrapped_key_ciphertext } in &records {
            let wrapped = wrapped_key_ciphertext.as_deref().unwrap_or_default();
            if keys.iter().all(|key| key.id != **media_key_id) {
                keys.extend(
                    private_keys
                        .iter()
                        .find_map(|private| private.unwrap(id, media_key_id, wrapped)),
                );
            }
        }
        match (keys.is_empty(), records.is_empty()) {
            (false, _) => Ok(keys),
            (true, true) => Err(Error::setup(
                "no key to this incident is wrapped for you; ask its owner to share it",
            )),
            (true, false) => Err(Error::setup(
                "the incident's key is wrapped for a private key that is not on this machine",
            )),
        }
    }

    /// Replaces whatever the contact had, so that sharing again can also shorten or narrow it.
    pub async fn share(
        &self,
        id: &IncidentId,
        name: &Username,
        with_recordings: bool,
        expires_at: Option<Timestamp>,
    ) -> Result<()> {
        let pin = self.current_pin(self.relationships().await?, name)?;
        let earlier = self.api.grants(id).await?;
        let keys = if with_recordings { self.media_keys(id).await? } else { Vec::new() };
        let class = if with_recordings { "metadata_ciphertext" } else { "metadata" };
        let grant = self.api.grant(id, &pin, class, expires_at).await?;
        for key in &keys {
            self.api
                .store_wrapped(
                    id,
                    wrapped(id, key, &pin.public_key, ("grant_id", &grant.grant_id))?,
                )
                .await?;
        }
        self.revoke_grants(earlier, &pin).await.map(drop)
    }

    /// Gives how many grants there were.
    pub async fn unshare(&self, id: &IncidentId, name: &Username) -> Result<usize> {
        self.revoke_grants(self.api.grants(id).await?, &self.pin(name)?).await
    }

    async fn revoke_grants(&self, mut grants: Vec<Grant>, pin: &Pin) -> Result<usize> {
        grants.retain(|grant| grant.is_live() && grant.contact_id == pin.contact_id);
        for grant in &grants {
            self.api
                .post::<Value>(&format!("/v1/sharing-grants/{}/revoke", grant.grant_id), json!({}))
                .await?;
        }
        Ok(grants.len())
    }
}
