//! Timestamps, stored as Unix milliseconds in the database and written as RFC 3339 elsewhere.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use super::{Invalid, sql_as};

const DAY: i64 = 24 * 3600 * 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Timestamp(i64);

impl Timestamp {
    /// The Unix epoch, used as the time of an event that has never happened.
    pub const LONG_AGO: Self = Self(0);

    /// The latest timestamp that can be formatted, near the end of the year 9999.
    const LATEST: Self = Self(253_402_207_200_000);

    pub const fn from_millis(millis: i64) -> Self {
        Self(millis)
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// Returns the number of whole days since 1970, in UTC.
    pub fn day(self) -> i64 {
        self.0.div_euclid(DAY)
    }

    pub fn start_of_day(day: i64) -> Self {
        Self(day.saturating_mul(DAY))
    }

    /// Rounds down to a whole second, for display.
    pub fn to_second(self) -> Self {
        Self(self.seconds() * 1000)
    }

    /// Formats the time in UTC with a `strftime` pattern.
    pub fn format(self, pattern: &str) -> String {
        jiff::Timestamp::from_millisecond(self.0).unwrap_or_default().strftime(pattern).to_string()
    }

    /// Returns the duration from `self` to `later`, or zero if `later` is the earlier time.
    pub fn until(self, later: Self) -> Duration {
        Duration::from_millis(later.0.saturating_sub(self.0).try_into().unwrap_or(0))
    }

    /// Whether this time is before `expiry`. An expiry of `None` never passes.
    pub fn is_before(self, expiry: Option<Self>) -> bool {
        expiry.is_none_or(|expiry| self < expiry)
    }

    /// Rejects an `expiry` that has already passed, taking `self` as the current time.
    pub fn check_expiry(self, expiry: Option<Self>) -> Result<(), Invalid> {
        self.is_before(expiry)
            .then_some(())
            .ok_or_else(|| Invalid::new("expires_at is in the past"))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let millis = duration.as_millis().try_into().unwrap_or(i64::MAX);
        Self(self.0.saturating_add(millis)).min(Self::LATEST)
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration.as_millis().try_into().unwrap_or(i64::MAX)))
    }
}

/// Converts a file's timestamp. Times before 1970 are clamped to 1970.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(0) + time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH + Timestamp(0).until(time)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        jiff::Timestamp::from_millisecond(self.0).unwrap_or(jiff::Timestamp::MAX).fmt(f)
    }
}

impl FromStr for Timestamp {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // Reject times before the year 1, which might not format as valid RFC 3339.
        const YEAR_ONE: i64 = -62_135_596_800_000;
        // In a query string, the unescaped `+` of a UTC offset is decoded as a space.
        let parse = str::parse::<jiff::Timestamp>;
        match parse(text.trim()).or_else(|_| parse(&text.trim().replace(' ', "+"))) {
            Ok(instant) if instant.as_millisecond() >= YEAR_ONE => {
                Ok(Self(instant.as_millisecond()))
            }
            _ => Err(Invalid::new(
                "must be an RFC 3339 time with an offset, such as 2031-05-01T12:00:00Z, \
                 from 0001-01-01 to 9999-12-30",
            )),
        }
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

sql_as!([] Timestamp, i64, |time: &Timestamp| time.0, |millis: i64| Ok(Timestamp(millis)));

/// An expiry time as shown in lists, with an explicit flag for items that never expire.
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
pub struct Expiry {
    pub expires_at: Option<Timestamp>,
    pub never_expires: bool,
}

impl From<Option<Timestamp>> for Expiry {
    fn from(expires_at: Option<Timestamp>) -> Self {
        Self { expires_at, never_expires: expires_at.is_none() }
    }
}

sql_as!([] Expiry, Option<Timestamp>, |it: &Expiry| it.expires_at, |at| Ok(Expiry::from(at)));

impl fmt::Display for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.expires_at {
            Some(at) => at.to_second().fmt(f),
            None => f.write_str("never"),
        }
    }
}

/// A `deserialize_with` function that distinguishes an explicit `null` (`Some(None)`) from an
/// omitted field (`None`).
pub fn given<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_offset_comes_out_as_utc() {
        let time: Timestamp = " 2031-05-01T14:00:00+02:00 ".parse().unwrap();
        assert_eq!(time.to_string(), "2031-05-01T12:00:00Z");
        assert_eq!("2031-05-01T14:00:00 02:00".parse(), Ok(time));
        assert!("2031-05-01T14:00:00".parse::<Timestamp>().is_err());
        assert!("0001-01-01T00:00:00Z".parse::<Timestamp>().is_ok());
        assert!("0000-01-01T00:00:00+23:00".parse::<Timestamp>().is_err());
    }

    #[test]
    fn a_far_future_still_prints_and_parses() {
        let far = Timestamp(0) + Duration::MAX;
        assert_eq!(far.to_string().parse(), Ok(far));
    }
}
