//! The only source of time. Tests replace its [`TimeSource`] with one that they advance manually.
//!
//! A machine's clock can jump, for example after a bad answer from a time server. A jump ahead would
//! expire every token, fire every escalation and delete evidence. So [`Clock`] compares the system's
//! time with a monotonic timer, and ignores a jump until it has lasted for a minute. It then follows
//! the system, and reports the jump for another hour, during which background work deletes nothing.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use crate::types::Timestamp;

/// A smaller step is an ordinary correction.
pub const JUMP_THRESHOLD: Duration = Duration::from_mins(1);
const CONFIRMATION_PERIOD: Duration = Duration::from_mins(1);
const CAUTION_PERIOD: Duration = Duration::from_hours(1);

pub type SharedClock = Arc<Clock>;

pub trait TimeSource: Send + Sync {
    fn system_time(&self) -> Timestamp;

    fn monotonic(&self) -> Duration;
}

pub struct Clock {
    source: Arc<dyn TimeSource>,
    /// The calendar time at which the monotonic timer read zero, in Unix milliseconds.
    origin: AtomicI64,
    /// Whether `jumps.unconfirmed` is set, so that reading the time normally takes no lock.
    has_unconfirmed_jump: AtomicBool,
    jumps: Mutex<Jumps>,
}

#[derive(Default)]
struct Jumps {
    unconfirmed: Option<Jump>,
    confirmed: Option<Jump>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Jump {
    /// Negative for a jump back.
    pub millis: i64,
    /// Whether [`Clock::now`] has followed the jump.
    pub is_confirmed: bool,
    /// On the monotonic timer.
    since: Duration,
}

impl Clock {
    pub fn new(source: Arc<dyn TimeSource>) -> SharedClock {
        let origin = (source.system_time() - source.monotonic()).millis().into();
        Arc::new(Self {
            source,
            origin,
            has_unconfirmed_jump: false.into(),
            jumps: Mutex::default(),
        })
    }

    /// The calendar time, for anything that is stored or shown.
    pub fn now(&self) -> Timestamp {
        let (system_time, _, step) = self.read();
        if is_ordinary(step) && !self.has_unconfirmed_jump.load(Relaxed) {
            return system_time;
        }
        self.now_during_jump()
    }

    /// Time since an arbitrary start, for intervals. It never runs backwards.
    pub fn monotonic(&self) -> Duration {
        self.source.monotonic()
    }

    /// Returns the jump that makes the time doubtful, if any. Background work must then delete nothing.
    pub fn recent_jump(&self) -> Option<Jump> {
        self.now();
        let Jumps { unconfirmed, confirmed } = *self.jumps();
        unconfirmed.or(confirmed.filter(|jump| self.monotonic() < jump.since + CAUTION_PERIOD))
    }

    /// Records a jump that happened before this process started.
    pub fn note_earlier_jump(&self, millis: i64) {
        self.jumps().confirmed = Some(Jump { millis, is_confirmed: true, since: self.monotonic() });
    }

    /// Returns the system's time, the monotonic time, and how many milliseconds the system's time is
    /// ahead of what the monotonic timer predicts.
    fn read(&self) -> (Timestamp, Duration, i64) {
        let (system_time, monotonic) = (self.source.system_time(), self.source.monotonic());
        (system_time, monotonic, (system_time - monotonic).millis() - self.origin.load(Relaxed))
    }

    #[cold]
    fn now_during_jump(&self) -> Timestamp {
        let mut jumps = self.jumps();
        let (system_time, monotonic, millis) = self.read();
        let jump = Jump { millis, is_confirmed: false, since: monotonic };
        jumps.unconfirmed = match jumps.unconfirmed.filter(|it| is_ordinary(it.millis - millis)) {
            _ if is_ordinary(millis) => None,
            Some(same) if monotonic >= same.since + CONFIRMATION_PERIOD => {
                self.origin.fetch_add(millis, Relaxed);
                jumps.confirmed = Some(Jump { is_confirmed: true, ..jump });
                None
            }
            same => same.or(Some(jump)),
        };
        self.has_unconfirmed_jump.store(jumps.unconfirmed.is_some(), Relaxed);
        match jumps.unconfirmed {
            Some(_) => Timestamp::from_millis(system_time.millis() - millis),
            None => system_time,
        }
    }

    fn jumps(&self) -> MutexGuard<'_, Jumps> {
        self.jumps.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn is_ordinary(step_millis: i64) -> bool {
    Duration::from_millis(step_millis.unsigned_abs()) < JUMP_THRESHOLD
}

pub struct SystemClock;

impl SystemClock {
    pub fn shared() -> SharedClock {
        Clock::new(Arc::new(Self))
    }
}

impl TimeSource for SystemClock {
    #[expect(clippy::disallowed_methods, reason = "this is the clock")]
    fn system_time(&self) -> Timestamp {
        Timestamp::from_millis(jiff::Timestamp::now().as_millisecond())
    }

    /// Keeps counting while the machine is suspended, so that waking up is not taken for a jump.
    fn monotonic(&self) -> Duration {
        #[cfg(target_os = "linux")]
        let timer = ClockId::Boottime;
        #[cfg(not(target_os = "linux"))]
        let timer = ClockId::Monotonic;
        clock_gettime(timer).try_into().unwrap_or_default()
    }
}
