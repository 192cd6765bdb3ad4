//! Stores and lists check-ins: unencrypted reports of a device's battery, network and location.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Evidence, Metadata};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::policy::{Permit, can};
use crate::types::{CheckinId, Cursor, IncidentId, Label, Page, PageRequest, Timestamp};

/// A check-in is not encrypted, so the server and its operator can read every field. A negative battery
/// level or accuracy means "unknown". An impossible reading is left out and listed in `ignored`, and is
/// an error only if the check-in has no other reading.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCheckin {
    /// From 0 to 100. A fraction is rounded.
    device_battery_percent: Option<f64>,
    #[schema(value_type = Option<Label>)]
    device_network: Option<String>,
    latitude: Option<f64>,
    longitude: Option<f64>,
    accuracy_meters: Option<f64>,
    /// When the device took the position. Defaults to now, and a later time counts as now.
    observed_at: Option<Timestamp>,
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
    /// When the device took the position, by its own clock.
    pub observed_at: Timestamp,
    pub created_at: Timestamp,
    /// In the response to a new check-in: why any of its readings were left out.
    #[sqlx(skip)]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    ignored: Vec<String>,
}

pub struct Latest {
    pub checkin: Option<Checkin>,
    /// The check-in with the most recently observed location.
    pub location: Option<Checkin>,
}

macro_rules! with_checkin {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " position, id, incident_id, device_battery_percent, device_network, latitude, longitude,
              accuracy_meters, coalesce(observed_at, created_at) AS observed_at, created_at ",
            $after
        )
    };
}

/// The usable part of a [`NewCheckin`].
struct Readings {
    battery_percent: Option<f64>,
    network: Option<Label>,
    coordinates: Option<(f64, f64)>,
    accuracy_meters: Option<f64>,
    ignored: Vec<String>,
}

impl NewCheckin {
    fn readings(self) -> Result<Readings> {
        let mut ignored = Vec::new();
        let mut within = |field: &str, value: Option<f64>, min: f64, max: f64| {
            let usable = value.filter(|value| (min..=max).contains(value));
            if usable.is_none() && value.is_some() {
                ignored.push(format!("{field}: must be from {min} to {max}"));
            }
            usable
        };
        let known = |value: Option<f64>| value.filter(|value| *value >= 0.0);
        let battery_percent =
            within("device_battery_percent", known(self.device_battery_percent), 0.0, 100.0);
        let latitude = within("latitude", self.latitude, -90.0, 90.0);
        let coordinates = latitude.zip(within("longitude", self.longitude, -180.0, 180.0));
        let accuracy_meters =
            within("accuracy_meters", known(self.accuracy_meters), 0.0, 40_000_000.0);
        if self.latitude.is_some() != self.longitude.is_some() {
            ignored.push("give both latitude and longitude, or neither".into());
        }
        let network = self.device_network.filter(|text| !text.is_empty()).and_then(|text| {
            text.parse().map_err(|why| ignored.push(format!("device_network: {why}"))).ok()
        });
        let is_empty = battery_percent.is_none() && network.is_none() && coordinates.is_none();
        if is_empty && !ignored.is_empty() {
            return Err(Error::invalid(ignored.join("; ")));
        }
        Ok(Readings { battery_percent, network, coordinates, accuracy_meters, ignored })
    }
}

impl Evidence {
    pub async fn check_in(
        &self,
        permit: &Permit<can::AddEvidence>,
        new: NewCheckin,
    ) -> Result<Checkin> {
        let now = self.context.now();
        let observed_at = new.observed_at.map(|at| at.min(now));
        let readings = new.readings()?;
        let (latitude, longitude) = readings.coordinates.unzip();
        let mut tx = self.begin_append(permit).await?;
        self.charge_metadata(
            &mut tx,
            &permit.incident_id,
            Metadata::Activity,
            &[readings.network.as_deref()],
        )
        .await?;
        let checkin = sqlx::query_as(with_checkin!(
            "INSERT INTO checkins (id, incident_id, device_battery_percent, device_network, latitude,
                 longitude, accuracy_meters, observed_at, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING",
            ""
        ))
        .bind(CheckinId::generate())
        .bind(&permit.incident_id)
        .bind(readings.battery_percent.map(|percent| percent.round() as i64)).bind(readings.network).bind(latitude).bind(longitude).bind(readings.accuracy_meters).bind(observed_at).bind(now).fetch_one(tx.db())
        .await?;
        self.context.commit(tx, Entry::allowed(permit, Action::CheckinAdd)).await?;
        Ok(Checkin { ignored: readings.ignored, ..checkin })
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

    /// Returns the incident's latest check-in, and its most recently observed location.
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
            "FROM checkins WHERE incident_id = $1 AND latitude IS NOT NULL
             ORDER BY coalesce(checkins.observed_at, created_at) DESC, position DESC LIMIT 1"
        );
        Ok(Latest { checkin: latest(any).await?, location: latest(located).await? })
    }
}
