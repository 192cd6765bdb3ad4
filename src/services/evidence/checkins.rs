//! Stores and lists check-ins: unencrypted reports of a device's battery, network and location.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Evidence, Metadata};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::policy::{Permit, can};
use crate::types::{CheckinId, Cursor, IncidentId, Label, Page, PageRequest, Timestamp};

/// A check-in is not encrypted, so the server and its operator can read every field.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCheckin {
    /// From 0 to 100. A fraction is rounded.
    device_battery_percent: Option<f64>,
    device_network: Option<Label>,
    latitude: Option<f64>,
    longitude: Option<f64>,
    accuracy_meters: Option<f64>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Checkin {
    #[serde(skip)]
    position: i64,
    id: CheckinId,
    incident_id: IncidentId,
    pub device_battery_percent: Option<i64>,
    pub device_network: Option<Label>,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    pub accuracy_meters: Option<f64>,
    pub created_at: Timestamp,
}

pub struct Latest {
    pub checkin: Option<Checkin>,
    /// The latest check-in that included a location.
    pub location: Option<Checkin>,
}

macro_rules! with_checkin {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " position, id, incident_id, device_battery_percent, device_network, latitude, longitude,
              accuracy_meters, created_at ",
            $after
        )
    };
}

impl NewCheckin {
    fn check(&self) -> Result<()> {
        for (field, value, range) in [
            ("device_battery_percent", self.device_battery_percent, 0.0..=100.0),
            ("latitude", self.latitude, -90.0..=90.0),
            ("longitude", self.longitude, -180.0..=180.0),
            ("accuracy_meters", self.accuracy_meters, 0.0..=40_000_000.0),
        ] {
            if value.is_some_and(|value| !range.contains(&value)) {
                let (min, max) = range.into_inner();
                return Err(Error::invalid(format!("{field}: must be from {min} to {max}")));
            }
        }
        if self.latitude.is_some() != self.longitude.is_some() {
            return Err(Error::invalid("give both latitude and longitude, or neither"));
        }
        Ok(())
    }
}

impl Evidence {
    pub async fn check_in(
        &self,
        permit: &Permit<can::AddEvidence>,
        new: NewCheckin,
    ) -> Result<Checkin> {
        new.check()?;
        let mut tx = self.begin_append(permit).await?;
        self.charge_metadata(
            &mut tx,
            &permit.incident_id,
            Metadata::Activity,
            &[new.device_network.as_deref()],
        )
        .await?;
        let checkin = sqlx::query_as(with_checkin!(
            "INSERT INTO checkins (id, incident_id, device_battery_percent, device_network, latitude,
                 longitude, accuracy_meters, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8) RETURNING",
            ""
        ))
        .bind(CheckinId::generate())
        .bind(&permit.incident_id)
        .bind(new.device_battery_percent.map(|percent| percent.round() as i64))
        .bind(new.device_network)
        .bind(new.latitude)
        .bind(new.longitude)
        .bind(new.accuracy_meters)
        .bind(self.context.now())
        .fetch_one(tx.db())
        .await?;
        self.context.commit(tx, Entry::allowed(permit, Action::CheckinAdd)).await?;
        Ok(checkin)
    }

    /// Lists the incident's check-ins, newest first.
    pub async fn checkins(
        &self,
        permit: &Permit<can::ReadCheckins>,
        request: &PageRequest,
    ) -> Result<Page<Checkin>> {
        self.context.audit.record_batched(Entry::allowed(permit, Action::CheckinRead));
        let checkins = sqlx::query_as(with_checkin!(
            "SELECT",
            "FROM checkins WHERE incident_id = $1 AND position < $2 ORDER BY position DESC LIMIT $3"
        ))
        .bind(&permit.incident_id)
        .bind(request.cursor.or_latest())
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;
        Ok(request.page(checkins, |checkin: &Checkin| Cursor::numbered(checkin.position)))
    }

    /// Returns the incident's latest check-in, and its latest check-in that included a location.
    pub async fn latest_checkins(&self, permit: &Permit<can::ReadCheckins>) -> Result<Latest> {
        let latest = |sql| {
            sqlx::query_as(sql)
                .bind(&permit.incident_id)
                .fetch_optional(self.context.store.reader())
        };
        let any = with_checkin!(
            "SELECT",
            "FROM checkins WHERE incident_id = $1 ORDER BY position DESC LIMIT 1"
        );
        let located = with_checkin!(
            "SELECT",
            "FROM checkins WHERE incident_id = $1 AND latitude IS NOT NULL ORDER BY position DESC LIMIT 1"
        );
        Ok(Latest { checkin: latest(any).await?, location: latest(located).await? })
    }
}
