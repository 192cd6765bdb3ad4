//! The only source of time. Tests inject a clock that they advance manually.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::types::Timestamp;

pub type SharedClock = Arc<dyn Clock>;

pub trait Clock: Send + Sync {
    /// The calendar time, for anything that is stored or shown.
    fn now(&self) -> Timestamp;

    /// Time since an arbitrary start, for intervals. It never runs backwards.
    fn monotonic(&self) -> Duration;
}

pub struct SystemClock {
    started: Instant,
}

#[expect(clippy::disallowed_methods, reason = "this is the clock")]
impl SystemClock {
    pub fn shared() -> SharedClock {
        Arc::new(Self { started: Instant::now() })
    }
}

#[expect(clippy::disallowed_methods, reason = "this is the clock")]
impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(jiff::Timestamp::now().as_millisecond())
    }

    fn monotonic(&self) -> Duration {
        self.started.elapsed()
    }
}
