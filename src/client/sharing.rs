//! Moving media keys: wrapping them for people, and unwrapping one's own.

use serde_json::{Value, json};

use super::crypto::{MediaKey, PublicKey, WRAPPING_ALGORITHM};
use super::home::Pin;
use super::records::{Detail, Grant};
use super::{Api, Client, Refusal, WrappedKeys};
use crate::error::{During, Result};
use crate::types::{ContactId, IncidentId, Timestamp, Username};

/// The default is everything, now and for good.
#[derive(Default)]
pub struct Terms {
    pub metadata_only: bool,
    pub on_escalation: bool,
    pub expires_at: Option<Timestamp>,
}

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
        terms: &Terms,
    ) -> Result<Grant, Refusal> {
        let grant = json!({
            "contact_id": pin.contact_id,
            "contact_public_key_id": pin.public_key_id,
            "data_class": if terms.metadata_only { "metadata" } else { "metadata_ciphertext" },
            "activation": if terms.on_escalation { "on_escalation" } else { "immediate" },
            "expires_at": terms.expires_at,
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
        self.wrapped_keys(id).await?.open(id, &self.home, &self.reporter)
    }

    pub async fn wrapped_keys(&self, id: &IncidentId) -> Result<WrappedKeys> {
        let list =
            async |path| self.api.list("wrapped_keys", &format!("{path}/wrapped-keys")).await;
        Ok(WrappedKeys { wrapped_keys: as_either(id, list).await? })
    }

    /// Wraps the media keys that had to stay on this machine, if it now can, and removes them.
    pub async fn hand_over_kept_keys(&self) -> Result<()> {
        let ids = self.home.media_key_ids()?;
        if ids.is_empty() {
            return Ok(());
        }
        let Some(own) = self.trusted(self.capture.own_keys().await?)?.pop() else { return Ok(()) };
        for id in ids {
            let Some(key) = self.home.media_key(&id)? else { continue };
            let request = wrapped(&id, &key, &own.key, ("recipient_key_id", &own.id))?;
            match self.capture.store_wrapped(&id, request).await {
                // It may be of another server, or another account.
                Err(Refusal { status: Some(404), .. }) => continue,
                stored => stored?,
            }
            std::fs::remove_file(self.home.media_key_path(&id)).during("remove a media key")?;
            self.reporter.note(format!("{id} now opens with your own key"));
        }
        Ok(())
    }

    /// Replaces whatever the contact had, so that sharing again can also shorten or narrow it.
    pub async fn share(&self, id: &IncidentId, name: &Username, terms: &Terms) -> Result<()> {
        let pin = self.current_pin(self.relationships().await?, name)?;
        let earlier = self.api.grants(id).await?;
        let keys = if terms.metadata_only { Vec::new() } else { self.media_keys(id).await? };
        let grant = self.api.grant(id, &pin, terms).await?;
        for key in &keys {
            self.api
                .store_wrapped(
                    id,
                    wrapped(id, key, &pin.public_key, ("grant_id", &grant.grant_id))?,
                )
                .await?;
        }
        self.revoke_grants(earlier, &[pin.contact_id]).await.map(drop)
    }

    /// Gives how many grants there were.
    pub async fn unshare(&self, id: &IncidentId, name: &Username) -> Result<usize> {
        self.revoke_grants(self.api.grants(id).await?, &self.contact_ids(name).await?).await
    }

    async fn revoke_grants(&self, mut grants: Vec<Grant>, of: &[ContactId]) -> Result<usize> {
        grants.retain(|grant| grant.is_live() && of.contains(&grant.contact_id));
        for grant in &grants {
            self.api
                .post::<Value>(&format!("/v1/sharing-grants/{}/revoke", grant.grant_id), json!({}))
                .await?;
        }
        Ok(grants.len())
    }
}
