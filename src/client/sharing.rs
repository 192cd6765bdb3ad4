//! Shares incidents: creates grants, wraps media keys for recipients, and unwraps the user's own.

use serde_json::{Value, json};

use super::crypto::{MediaKey, PublicKey, WRAPPING_ALGORITHM};
use super::home::Pin;
use super::records::{Detail, Grant};
use super::{Api, ApiError, Client, WrappedKeys};
use crate::error::{During, Result};
use crate::types::{IncidentId, Timestamp, Username};

/// The default is full access that starts immediately and never expires.
#[derive(Default)]
pub struct ShareOptions {
    pub metadata_only: bool,
    pub on_escalation: bool,
    pub expires_at: Option<Timestamp>,
}

/// The JSON field name and ID that identify a wrapped key's recipient.
pub(super) type Recipient<'a> = (&'static str, &'a str);

/// Builds the request body that stores `key`, wrapped for `public_key`.
pub(super) fn wrapped_key_body(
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
    pub async fn grants(&self, id: &IncidentId) -> Result<Vec<Grant>, ApiError> {
        self.list("sharing_grants", &format!("/v1/incidents/{id}/sharing-grants")).await
    }

    pub(super) async fn grant(
        &self,
        id: &IncidentId,
        pin: &Pin,
        options: &ShareOptions,
    ) -> Result<Grant, ApiError> {
        let grant = json!({
            "contact_id": pin.contact_id,
            "contact_public_key_id": pin.public_key_id,
            "data_class": if options.metadata_only { "metadata" } else { "metadata_ciphertext" },
            "activation": if options.on_escalation { "on_escalation" } else { "immediate" },
            "expires_at": options.expires_at,
            "replace": true,
        });
        self.post_for("sharing_grant", &format!("/v1/incidents/{id}/sharing-grants"), grant).await
    }

    pub(super) async fn store_wrapped(
        &self,
        id: &IncidentId,
        wrapped: Value,
    ) -> Result<(), ApiError> {
        self.post::<Value>(&format!("/v1/incidents/{id}/wrapped-keys"), wrapped).await.map(drop)
    }
}

/// Sends a request to the owner's route for the incident, then to the contact's route after a 404.
pub(super) async fn as_owner_or_contact<T>(
    id: &IncidentId,
    request: impl AsyncFn(String) -> Result<T, ApiError>,
) -> Result<T, ApiError> {
    match request(format!("/v1/incidents/{id}")).await {
        Err(ApiError { status: Some(404), .. }) => {
            request(format!("/v1/trusted-contact/incidents/{id}")).await
        }
        as_owner => as_owner,
    }
}

impl Client {
    pub async fn incident(&self, id: &IncidentId) -> Result<Detail> {
        Ok(as_owner_or_contact(id, async |path| self.api.get(&path).await).await?)
    }

    /// Returns the incident's media keys that this machine can unwrap, or an error if there are
    /// none.
    pub async fn media_keys(&self, id: &IncidentId) -> Result<Vec<MediaKey>> {
        if let Some(local) = self.home.media_key(id)? {
            return Ok(vec![local]);
        }
        self.wrapped_keys(id).await?.open(id, &self.home, &self.reporter)
    }

    pub async fn wrapped_keys(&self, id: &IncidentId) -> Result<WrappedKeys> {
        let list =
            async |path| self.api.list("wrapped_keys", &format!("{path}/wrapped-keys")).await;
        Ok(WrappedKeys { wrapped_keys: as_owner_or_contact(id, list).await? })
    }

    /// Wraps each media key that is stored unwrapped on this machine for the user's own key,
    /// uploads it, and deletes the local copy. Does nothing if the user has no trusted key.
    pub async fn wrap_local_media_keys(&self) -> Result<()> {
        let ids = self.home.media_key_ids()?;
        if ids.is_empty() {
            return Ok(());
        }
        let Some(own) = self.trusted_keys(self.capture.own_keys().await?)?.pop() else {
            return Ok(());
        };
        for id in ids {
            let Some(key) = self.home.media_key(&id)? else { continue };
            let request = wrapped_key_body(&id, &key, &own.key, ("recipient_key_id", &own.id))?;
            match self.capture.store_wrapped(&id, request).await {
                // The incident may belong to another server or account.
                Err(ApiError { status: Some(404), .. }) => continue,
                stored => stored?,
            }
            std::fs::remove_file(self.home.media_key_path(&id)).during("remove a media key")?;
            self.reporter.note(format!("{id} now opens with your own key"));
        }
        Ok(())
    }

    /// Replaces the contact's earlier grants, so that sharing again can shorten or narrow access.
    pub async fn share(
        &self,
        id: &IncidentId,
        name: &Username,
        options: &ShareOptions,
    ) -> Result<()> {
        self.sync_contacts().await;
        let pin = self.current_pin(self.relationships().await?, name)?;
        let keys = if options.metadata_only { Vec::new() } else { self.media_keys(id).await? };
        let grant = self.api.grant(id, &pin, options).await?;
        for key in &keys {
            self.api
                .store_wrapped(
                    id,
                    wrapped_key_body(id, key, &pin.public_key, ("grant_id", &grant.grant_id))?,
                )
                .await?;
        }
        Ok(())
    }

    /// Revokes the contact's grants on the incident, and returns how many were revoked.
    pub async fn unshare(&self, id: &IncidentId, name: &Username) -> Result<usize> {
        let (mut grants, contact_ids) = (self.api.grants(id).await?, self.contact_ids(name).await?);
        grants.retain(|grant| grant.is_live() && contact_ids.contains(&grant.contact_id));
        for grant in &grants {
            self.api
                .post::<Value>(&format!("/v1/sharing-grants/{}/revoke", grant.grant_id), json!({}))
                .await?;
        }
        Ok(grants.len())
    }
}
