//! Escalation timers and break-glass escrow, for when an incident's owner is unable to act.

use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::records::Escalation;
use super::{ApiError, Client, MediaKey, PublicKey};
use crate::error::{Error, Result};
use crate::types::IncidentId;

#[derive(Deserialize)]
struct EscalationResponse {
    escalation: Escalation,
}

#[derive(Deserialize)]
struct EscrowResponse {
    escrow: Escrow,
}

#[derive(Deserialize)]
struct Escrow {
    escrow_public_key: Option<PublicKey>,
}

impl Client {
    pub async fn escalation(&self, id: &IncidentId) -> Result<Option<Escalation>> {
        match self.api.get::<EscalationResponse>(&format!("/v1/incidents/{id}/escalation")).await {
            Err(ApiError { status: Some(404), .. }) => Ok(None),
            found => Ok(Some(found?.escalation)),
        }
    }

    pub async fn set_escalation(&self, id: &IncidentId, plan: Value) -> Result<Escalation> {
        Ok(self
            .api
            .write::<EscalationResponse>(
                Method::PUT,
                &format!("/v1/incidents/{id}/escalation"),
                plan,
            )
            .await?
            .escalation)
    }

    pub async fn confirm_safe(&self, id: &IncidentId) -> Result<Escalation> {
        Ok(self
            .api
            .post_for("escalation", &format!("/v1/incidents/{id}/escalation/confirm"), json!({}))
            .await?)
    }

    /// Wraps the incident's media key for the server's escrow key, which must match `fingerprint`.
    pub async fn opt_in(&self, id: &IncidentId, fingerprint: &str) -> Result<()> {
        let (key, path) = (self.only_media_key(id).await?, format!("/v1/incidents/{id}/escrow"));
        let offered = match self.api.get::<EscrowResponse>(&path).await {
            Err(error) if error.code == "not_found" => None,
            offer => offer?.escrow.escrow_public_key,
        };
        let escrow_key =
            offered.ok_or_else(|| Error::setup("this server does not offer break-glass"))?;
        if !escrow_key.has_fingerprint(fingerprint) {
            return Err(Error::setup("that is not the fingerprint of the server's escrow key"));
        }
        let wrapped = json!({
            "escrow_public_key": escrow_key,
            "media_key_id": key.id,
            "wrapped_key_ciphertext": escrow_key.wrap(id, &key)?,
        });
        Ok(self.api.write::<Value>(Method::PUT, &path, wrapped).await.map(drop)?)
    }

    /// Returns the incident's media key, or an error if it has several. A viewer link and the
    /// escrow can each hold only one key.
    pub async fn only_media_key(&self, id: &IncidentId) -> Result<MediaKey> {
        let [key] = self
            .media_keys(id)
            .await?
            .try_into()
            .map_err(|_| Error::setup("the incident has several keys, and this takes one"))?;
        Ok(key)
    }
}
