//! Prepares for the first upload: creates the incident, its stream and its grants, and wraps the
//! media key for each recipient. Every step is safe to repeat after a restart.

use serde::Deserialize;
use serde_json::json;

use super::uploader::Uploader;
use super::{OnOpen, RecordingPlan};
use crate::client::crypto::{MediaKey, PublicKey};
use crate::client::records::{Grant, Stream};
use crate::client::sharing::{Recipient, ShareOptions, wrapped_key_body};
use crate::error::Result;
use crate::types::{IncidentId, StreamId, Username};

#[derive(Deserialize)]
struct CreatedIncident {
    incident_id: IncidentId,
}

impl Uploader<'_> {
    pub async fn open(&self, on_open: OnOpen<'_>) -> Result<(IncidentId, StreamId)> {
        let (api, state) = (&self.client.capture, self.queue.state());
        let id = match state.incident_id {
            Some(id) => id,
            None => {
                let RecordingPlan { label, mode, id_seed, started_at, is_file, .. } = &state.plan;
                let pins = self.client.home.pins(&api.server).unwrap_or_default().contacts;
                let encrypted_for: Vec<_> = pins.values().map(|pin| &pin.public_key_id).collect();
                let new = json!({
                    "encrypted_for": encrypted_for,
                    "client_label": label,
                    "incident_mode": mode,
                    "id_seed": id_seed,
                    "started_at": started_at,
                    "capture_profile": is_file.then_some("note_or_attachment"),
                });
                let open = async || api.post("/v1/incidents", new.clone()).await;
                let CreatedIncident { incident_id } = self.retry(open).await?;
                self.queue.update(|state| state.incident_id = Some(incident_id.clone()))?;
                incident_id
            }
        };
        self.default_on_error(self.client.reporter.suspend(|| on_open(&id)));
        let stream_id = match state.stream_id {
            Some(id) => id,
            None => {
                let (path, new) = (
                    format!("/v1/incidents/{id}/streams"),
                    json!({"media_type": state.plan.media_type}),
                );
                let stream: Stream =
                    self.retry(async || api.post_for("stream", &path, new.clone()).await).await?;
                self.queue.update(|state| state.stream_id = Some(stream.id.clone()))?;
                stream.id
            }
        };
        if let Some(key) = self.queue.key()? {
            self.wrap_for_owner(&id, &key).await?;
            self.wrap_for_contacts(&id, &key, &state.plan.share_with).await?;
            self.queue.reseal_and_delete_key(key)?;
        }
        Ok((id, stream_id))
    }

    async fn wrap_for_owner(&self, id: &IncidentId, key: &MediaKey) -> Result<()> {
        let client = self.client;
        let published = self.retry(async || client.capture.own_keys().await).await?;
        let (has_key, mut is_wrapped) = (!published.is_empty(), false);
        for own in self.default_on_error(client.trusted_keys(published)) {
            is_wrapped |= self.store(id, key, &own.key, ("recipient_key_id", &own.id)).await?;
        }
        if is_wrapped {
            return Ok(());
        }
        let path = client.home.media_key_path(id);
        key.write(&path)?;
        let advice = |remedy| {
            let path = path.display();
            format!("your only key to it is {path}; run `{remedy}`, then `purser incident resume`")
        };
        if has_key {
            let advice = advice("purser contact verify --own");
            self.note_failure(format!("the account's key is not the one known here, so {advice}"));
        } else {
            let advice = advice("purser contact keygen");
            client.reporter.note(format!("warning: the account has no key, so {advice}"));
        }
        Ok(())
    }

    /// Records a local error and returns the default value, so that the upload can continue.
    fn default_on_error<T: Default>(&self, read: Result<T>) -> T {
        read.map_err(|error| self.note_failure(error.to_string())).unwrap_or_default()
    }

    async fn wrap_for_contacts(
        &self,
        id: &IncidentId,
        key: &MediaKey,
        names: &[Username],
    ) -> Result<()> {
        let mut grants = self.retry(async || self.client.capture.grants(id).await).await?;
        if names.iter().any(|name| self.client.pin(name).is_err()) {
            self.client.sync_contacts().await;
        }
        for name in names {
            match self.grant(id, name, &grants).await {
                Ok(grant) => grants.extend(grant),
                Err(error) => self.note_failure(format!("it is not shared with {name}: {error}")),
            }
        }
        // Wrap only for pinned keys. Otherwise the server could add a grant for a key of its own.
        let pins = self.default_on_error(self.client.home.pins(&self.client.api.server)).contacts;
        let mut pins: Vec<_> =
            pins.into_iter().map(|(name, pin)| (name.to_string(), pin)).collect();
        grants.retain(|grant| grant.is_live() && &*grant.data_class != "metadata");
        if !grants.iter().all(|grant| {
            pins.iter().any(|(_, pin)| pin.public_key_id == grant.contact_public_key_id)
        }) {
            let listed = self.default_on_error(self.client.listed_pins().await);
            pins.extend(listed.into_iter().map(|pin| (pin.contact_id.to_string(), pin)));
        }
        for grant in &grants {
            match pins.iter().find(|(_, pin)| pin.public_key_id == grant.contact_public_key_id) {
                Some((name, pin)) => {
                    let when = if grant.is_dormant() { " once it escalates" } else { "" };
                    if self.store(id, key, &pin.public_key, ("grant_id", &grant.grant_id)).await? {
                        self.client.reporter.note(format!("shared with {name}{when}"));
                    }
                }
                None => self.note_failure(format!(
                    "{} got no key, since this machine has not verified its contact",
                    grant.grant_id
                )),
            }
        }
        Ok(())
    }

    /// Creates a grant for the contact. Returns `None` if one already exists, as after a restart.
    async fn grant(
        &self,
        id: &IncidentId,
        name: &Username,
        existing: &[Grant],
    ) -> Result<Option<Grant>> {
        let client = self.client;
        let pin =
            client.current_pin(self.retry(async || client.relationships().await).await?, name)?;
        if existing
            .iter()
            .any(|it| it.contact_public_key_id == pin.public_key_id && !it.is_dormant())
        {
            return Ok(None);
        }
        Ok(Some(
            self.retry(async || client.api.grant(id, &pin, &ShareOptions::default()).await).await?,
        ))
    }

    /// Wraps and uploads the key for one recipient, and returns whether the server accepted it. A
    /// rejection is recorded, but does not stop the chunks from being uploaded.
    async fn store(
        &self,
        id: &IncidentId,
        key: &MediaKey,
        public_key: &PublicKey,
        recipient: Recipient<'_>,
    ) -> Result<bool> {
        let request = wrapped_key_body(id, key, public_key, recipient)?;
        let stored =
            self.retry(async || self.client.capture.store_wrapped(id, request.clone()).await).await;
        Ok(stored
            .map_err(|error| self.note_failure(format!("{} got no key: {error}", recipient.1)))
            .is_ok())
    }
}
