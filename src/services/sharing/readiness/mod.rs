//! Readiness: who will be told, when, and whether each of them can play the recording.
//!
//! Every page, the recorder and the alerts themselves use this one calculation, so that no screen can
//! promise what an alert would not deliver.

mod wording;

use serde::Serialize;
use sqlx::AnyConnection;
use utoipa::ToSchema;

use super::escalation::Plan;
use super::verified_list::trusted_keys;
use super::{Escalation, EscalationDefault, EscalationState, Sharing};
use crate::error::Result;
use crate::policy::{Actor, DataClass, Permit, can};
use crate::services::evidence::Incident;
use crate::services::identity::{AccountState, AlertAddress, Profile};
use crate::types::{
    AccountId, ContactId, Flag, IncidentId, IncidentMode, Opaque, Playback, PublicKeyId, text_enum,
};

text_enum! {
    /// Whether an alert is emailed to a contact.
    Delivery {
        Email = "email",
        NoAddress = "no_address",
        /// The server cannot send email.
        NoMail = "no_mail",
        /// The escalation is quiet.
        Silenced = "silenced",
    }
}

/// One active key of one accepted contact.
#[derive(Clone, sqlx_macros::FromRow)]
pub struct ContactKey {
    pub contact_id: ContactId,
    pub account_id: AccountId,
    #[sqlx(flatten)]
    pub profile: Profile,
    pub(super) public_key_id: PublicKeyId,
    pub(super) public_key: Opaque,
    account_state: AccountState,
    /// Whether the contact has since replaced this key.
    pub(super) has_changed: Flag,
    pub(super) has_sealed_key: Flag,
}

#[derive(Clone)]
pub struct Recipient {
    pub key: ContactKey,
    pub delivery: Delivery,
    pub playback: Playback,
}

/// What happens if one incident escalates, or a new one in some mode.
pub struct Readiness {
    /// `None` if nothing is set to escalate.
    pub plan: Option<Plan>,
    /// `None` unless this is about an incident that has an escalation.
    state: Option<EscalationState>,
    pub recipients: Vec<Recipient>,

    /// `false` for a timer without a recording.
    pub has_recording: bool,
}

#[derive(Serialize, ToSchema)]
pub struct ModeReadiness {
    incident_mode: IncidentMode,
    #[serde(flatten)]
    report: ReadinessReport,
}

/// A [`Readiness`] in the API. A capture device gets it without names, because the device may have been
/// taken.
#[derive(Serialize, ToSchema)]
pub struct ReadinessReport {
    plan: Option<Plan>,
    /// Who is alerted and when, as a sentence for the owner.
    summary: String,
    /// A sentence for each thing that would go wrong.
    problems: Vec<String>,
    recipients: Vec<RecipientStatus>,
}

#[derive(Serialize, ToSchema)]
struct RecipientStatus {
    name: Option<String>,
    contact_public_key_id: PublicKeyId,
    delivery: Delivery,
    playback: Playback,
}

#[derive(sqlx_macros::FromRow)]
struct LiveGrant {
    public_key_id: PublicKeyId,
    data_class: DataClass,
    has_wrapped_key: Flag,
    key_promised: Flag,
}

impl ContactKey {
    /// Returns the owner's usable contact keys by username, with each contact's newest key first.
    pub(super) async fn all(db: &mut AnyConnection, owner_id: &AccountId) -> Result<Vec<Self>> {
        let query = sqlx::query_as(
            "SELECT k.contact_id, k.id AS public_key_id, k.public_key, a.id AS account_id, a.username,
                 a.display_name, a.time_zone, a.state AS account_state,
                 (SELECT count(*) FROM public_keys o WHERE o.owner_id = a.id AND o.contact_id IS NULL
                  AND o.public_key = k.public_key AND o.state = 'replaced') AS has_changed,
                 (SELECT count(*) FROM sealed_keys s
                  WHERE s.account_id = a.id AND s.public_key = k.public_key) AS has_sealed_key
             FROM public_keys k JOIN accounts a ON a.id = k.recipient_id
             JOIN relationships r ON r.owner_id = k.owner_id AND r.recipient_id = k.recipient_id
             WHERE k.owner_id = $1 AND k.state = 'active' AND r.state = 'active'
             ORDER BY a.username, k.created_at DESC, k.version DESC",
        );
        Ok(query.bind(owner_id).fetch_all(db).await?)
    }
}

impl Recipient {
    /// The worse of the contact's own state and `by_recording`.
    fn limited_to(self, by_recording: Playback) -> Self {
        let own = if self.playback == Playback::Unlisted { Playback::Ready } else { self.playback };
        Self { playback: own.max(by_recording), ..self }
    }
}

impl Readiness {
    /// Keeps the first of each contact's keys. `candidates` must be grouped by contact.
    fn new(plan: Option<Plan>, candidates: impl IntoIterator<Item = Recipient>) -> Self {
        let mut recipients: Vec<_> = candidates.into_iter().collect();
        recipients.dedup_by(|a, b| a.key.account_id == b.key.account_id);
        Self { plan, state: None, recipients, has_recording: true }
    }

    pub fn emailed(&self) -> impl Iterator<Item = &Recipient> {
        self.recipients.iter().filter(|it| it.delivery == Delivery::Email)
    }

    pub fn includes(&self, contact: &Recipient) -> bool {
        self.recipients.iter().any(|it| it.key.account_id == contact.key.account_id)
    }

    pub fn report_for(self, reader: &Actor) -> ReadinessReport {
        let with_names = reader.capture_device().is_none();
        let status = |it: &Recipient| RecipientStatus {
            name: with_names.then(|| it.key.profile.name().to_owned()),
            contact_public_key_id: it.key.public_key_id.clone(),
            delivery: it.delivery,
            playback: it.playback,
        };
        let (summary, problems) = match with_names {
            true => (self.summary(), self.problems()),
            false => (self.anonymous_summary(), self.anonymous_problems()),
        };
        let recipients = self.recipients.iter().map(status).collect();
        ReadinessReport { plan: self.plan, summary, problems, recipients }
    }
}

impl Sharing {
    /// Returns the readiness of all the caller's contacts, whether or not any mode alerts them.
    pub async fn contacts(&self, permit: &Permit<can::ManageContacts>) -> Result<Readiness> {
        let mut db = self.context.store.reader().acquire().await?;
        Ok(Readiness::new(None, self.candidates(&mut db, &permit.account_id).await?))
    }

    /// Returns what a new recording in each mode would do.
    pub async fn readiness_by_mode(
        &self,
        permit: &Permit<can::BrowseEvidence>,
    ) -> Result<Vec<(IncidentMode, Readiness)>> {
        let mut db = self.context.store.reader().acquire().await?;
        let defaults = EscalationDefault::all(&mut *db, &permit.account_id).await?;
        let candidates = self.candidates(&mut db, &permit.account_id).await?;
        let of_mode = |&mode: &IncidentMode| {
            let default = defaults.iter().find(|it| it.incident_mode == mode);
            let is_chosen = |it: &&Recipient| {
                default.is_some_and(|default| default.contact_ids.contains(&it.key.contact_id))
            };
            (
                mode,
                Readiness::new(
                    default.map(|it| it.plan),
                    candidates.iter().filter(is_chosen).cloned(),
                ),
            )
        };
        Ok(IncidentMode::ALL.iter().map(of_mode).collect())
    }

    pub async fn mode_readiness(
        &self,
        permit: &Permit<can::BrowseEvidence>,
    ) -> Result<Vec<ModeReadiness>> {
        let report = |(incident_mode, it): (_, Readiness)| ModeReadiness {
            incident_mode,
            report: it.report_for(permit.actor()),
        };
        let modes = self.readiness_by_mode(permit).await?;
        Ok(modes.into_iter().map(report).collect())
    }

    pub async fn incident_readiness(&self, permit: &Permit<can::ReadGrants>) -> Result<Readiness> {
        let mut db = self.context.store.reader().acquire().await?;
        let Some(owner_id) = &permit.owner_id else { return Ok(Readiness::new(None, [])) };
        self.readiness_of(&mut db, owner_id, &permit.incident_id).await
    }

    /// Returns the readiness of every contact with an active or a dormant grant on the incident.
    pub(super) async fn readiness_of(
        &self,
        db: &mut AnyConnection,
        owner_id: &AccountId,
        id: &IncidentId,
    ) -> Result<Readiness> {
        let grants: Vec<LiveGrant> = sqlx::query_as(
            "SELECT public_key_id, data_class, key_promised,
                 (SELECT count(*) FROM wrapped_keys w
                  WHERE w.incident_id = $1 AND w.grant_id = g.id AND w.state = 'active') AS has_wrapped_key
             FROM sharing_grants g
             WHERE incident_id = $1 AND state <> 'revoked' AND (expires_at IS NULL OR expires_at > $2)",
        )
        .bind(id)
        .bind(self.context.now())
        .fetch_all(&mut *db)
        .await?;
        let streams = sqlx::query("SELECT id FROM streams WHERE incident_id = $1 LIMIT 1").bind(id);
        // A recorder stores its wrapped keys before it opens a stream. Until then, only its word counts.
        let is_forecast = streams.fetch_optional(&mut *db).await?.is_none();
        let escalation = Escalation::find(&mut *db, id).await?;
        let is_quiet = escalation.as_ref().is_some_and(Escalation::is_quiet);

        let mut recipients = Vec::new();
        for candidate in self.candidates(db, owner_id).await? {
            let playback = |grant: &LiveGrant| match grant.has_wrapped_key.0 {
                _ if !grant.data_class.includes(DataClass::Ciphertext) => Playback::MetadataOnly,
                true => Playback::Ready,
                false if is_forecast && grant.key_promised.0 => Playback::Ready,
                false if is_forecast => Playback::Unlisted,
                false => Playback::NoKey,
            };
            let own_grants =
                grants.iter().filter(|it| it.public_key_id == candidate.key.public_key_id);
            if let Some(best) = own_grants.map(playback).min() {
                let delivery = if is_quiet { Delivery::Silenced } else { candidate.delivery };
                recipients.push(Recipient { delivery, ..candidate.limited_to(best) });
            }
        }
        recipients.sort_by_cached_key(|it| (it.key.profile.username.clone(), it.playback));
        let has_recording = !Incident::load(db, id).await?.is_timer_only();
        let (plan, state) = escalation.map(|it| (it.plan, it.state)).unzip();
        Ok(Readiness { state, has_recording, ..Readiness::new(plan, recipients) })
    }

    /// Returns each contact key's readiness for a new recording.
    async fn candidates(
        &self,
        db: &mut AnyConnection,
        owner_id: &AccountId,
    ) -> Result<Vec<Recipient>> {
        let listed = trusted_keys(db, owner_id).await?;
        let mut recipients = Vec::new();
        for key in ContactKey::all(db, owner_id).await? {
            let delivery = match AlertAddress::of(&mut *db, &key.account_id).await?.email {
                _ if self.mail.settings().is_err() => Delivery::NoMail,
                Some(_) => Delivery::Email,
                None => Delivery::NoAddress,
            };
            let playback = match key.has_changed.0 {
                _ if key.account_state != AccountState::Active => Playback::AccountInactive,
                true => Playback::KeyChanged,
                false if listed.contains(&(key.account_id.clone(), key.public_key.to_string())) => {
                    Playback::Ready
                }
                false => Playback::Unlisted,
            };
            recipients.push(Recipient { key, delivery, playback });
        }
        Ok(recipients)
    }
}
