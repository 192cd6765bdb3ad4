//! Formats times at an export's UTC offset, in the same way as its file names and its report.

use crate::types::Timestamp;

/// No time zone is further from UTC.
const MAX_OFFSET_MINUTES: u64 = 14 * 60;

#[derive(Clone, Copy)]
pub struct LocalTime {
    offset_minutes: i64,
}

impl LocalTime {
    pub fn new(offset_minutes: i64) -> Option<Self> {
        (offset_minutes.unsigned_abs() <= MAX_OFFSET_MINUTES).then_some(Self { offset_minutes })
    }

    /// Returns text such as `2027-01-02 12:30:05 UTC+05:30`.
    pub fn format(self, time: Timestamp) -> String {
        let sign = if self.offset_minutes < 0 { '-' } else { '+' };
        let (hours, minutes) = (self.offset_minutes.abs() / 60, self.offset_minutes.abs() % 60);
        format!("{} UTC{sign}{hours:02}:{minutes:02}", self.shift(time).format("%Y-%m-%d %H:%M:%S"))
    }

    /// Returns text such as `2027-01-02_1230`.
    pub fn for_file_name(self, time: Timestamp) -> String {
        self.shift(time).format("%Y-%m-%d_%H%M")
    }

    fn shift(self, time: Timestamp) -> Timestamp {
        Timestamp::from_millis(time.millis().saturating_add(self.offset_minutes * 60_000))
    }
}
