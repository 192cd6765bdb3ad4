//! A bar chart of one measure over the last 30 days.

use crate::services::reports::{Measure, Overview};
use crate::types::Timestamp;

/// `HEIGHT` and `BAR_SPACING` are in the units of the template's SVG.
const HEIGHT: i64 = 60;
const BAR_SPACING: usize = 10;

pub struct Chart {
    pub title: &'static str,
    /// The 30-day total for an activity measure, or today's value for a storage measure.
    pub headline: String,
    pub caption: &'static str,
    pub peak: String,
    pub first_day: String,
    pub bars: Vec<Bar>,
}

pub struct Bar {
    pub x: usize,
    pub y: i64,
    pub height: i64,
    pub is_empty: bool,
    pub label: String,
}

impl Chart {
    pub fn new(
        title: &'static str,
        overview: &Overview,
        measure: Measure,
        format_value: fn(i64) -> String,
    ) -> Self {
        let series = overview.series(measure);
        let peak = series.iter().copied().max().unwrap_or_default();
        let date = |day: usize| {
            Timestamp::start_of_day(overview.since.day() + day as i64).format("%-d %b")
        };
        let bar = |(day, &amount): (usize, &i64)| {
            let scaled = (amount as f64 / peak.max(1) as f64 * HEIGHT as f64) as i64;
            // A minimum height keeps a small value distinct from zero.
            let height = if amount == 0 { 1 } else { scaled.max(3) };
            let label = format!("{}: {}", date(day), format_value(amount));
            Bar { x: day * BAR_SPACING, y: HEIGHT - height, height, is_empty: amount == 0, label }
        };
        let (headline, caption) = match measure.is_activity() {
            true => (series.iter().sum(), "in 30 days"),
            false => (overview.today(measure), "now"),
        };
        let bars = series.iter().enumerate().map(bar).collect();
        Self {
            title,
            headline: format_value(headline),
            caption,
            peak: format_value(peak),
            first_day: date(0),
            bars,
        }
    }
}
