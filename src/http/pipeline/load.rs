//! How much one listener works on at once. Each kind of work has room of its own, so that a flood of one
//! leaves the others alone.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::Semaphore;

use super::Web;
use super::guard::Caller;
use super::route::{BodyKind, RateClass};
use crate::error::{Error, Result};
use crate::platform::concurrency::{ConcurrencyLimit, Slot};
use crate::platform::config::Settings;
use crate::types::AccountId;

/// Not every client tries a refused upload again, so one waits this long for its turn.
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Load {
    requests: ConcurrencyLimit,
    sign_ins: ConcurrencyLimit,
    pushes: Uploads,
    recordings: Uploads,
}

struct Uploads {
    size: usize,
    all: Arc<Semaphore>,
    /// One that waits can have buffered a megabyte.
    waiting: Semaphore,
    by_account: Mutex<HashMap<Option<AccountId>, [Weak<Semaphore>; 2]>>,
}

impl Load {
    pub fn new(settings: &Settings) -> Self {
        let uploads = || Uploads {
            size: settings.max_uploads,
            all: Semaphore::new(settings.max_uploads).into(),
            waiting: Semaphore::new(2 * settings.max_uploads),
            by_account: Mutex::default(),
        };
        Self {
            requests: ConcurrencyLimit::new(settings.max_requests),
            sign_ins: ConcurrencyLimit::new(settings.max_requests.div_ceil(4)),
            pushes: uploads(),
            recordings: uploads(),
        }
    }
}

impl Uploads {
    /// An account has one turn of its own, so that no others can keep it out by being slow. Beyond that,
    /// it can have half of those that all share.
    async fn turn(&self, account: Option<AccountId>, patience: Duration) -> Option<Slot> {
        let [own, share] = self.allowance_of(account);
        let shared = async {
            [share.acquire_owned().await.ok(), self.all.clone().acquire_owned().await.ok()]
        };
        let mut turn = std::pin::pin!(tokio::task::unconstrained(async {
            tokio::select! {
                biased;
                own = own.acquire_owned() => Slot::holding([own.ok(), None]),
                shared = shared => Slot::holding(shared),
            }
        }));
        if let Some(turn) = turn.as_mut().now_or_never() {
            return Some(turn);
        }
        let _place = self.waiting.try_acquire().ok()?;
        tokio::time::timeout(patience, turn).await.ok()
    }

    fn allowance_of(&self, account: Option<AccountId>) -> [Arc<Semaphore>; 2] {
        let mut all = self.by_account.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, allowance| allowance.iter().any(|it| it.strong_count() > 0));
        let known = all.entry(account).or_default();
        let revive =
            |weak: &Weak<_>, size| weak.upgrade().unwrap_or_else(|| Semaphore::new(size).into());
        let allowance = [revive(&known[0], 1), revive(&known[1], self.size.div_ceil(2))];
        *known = allowance.each_ref().map(Arc::downgrade);
        allowance
    }
}

impl Web {
    /// For work that waits on no client. Probes and static files cost nothing, and take none.
    pub fn acquire_slot(&self, caller: &Caller) -> Result<Slot> {
        let (room, what) = match caller.route.rate {
            _ if caller.route.action.is_none() => return Ok(Slot::default()),
            RateClass::SignIn | RateClass::Registration => (&self.load().sign_ins, "sign-ins"),
            _ => (&self.load().requests, "requests"),
        };
        room.try_acquire(caller.address).ok_or_else(|| self.shed(what))
    }

    /// `None` for a request that is no upload.
    pub async fn wait_to_upload(&self, caller: &Caller) -> Result<Option<Slot>> {
        let uploads = match caller.route.body {
            BodyKind::Blob | BodyKind::Manifest => &self.load().pushes,
            BodyKind::Chunk => &self.load().recordings,
            BodyKind::None | BodyKind::Json | BodyKind::Form => return Ok(None),
        };
        let patience = PATIENCE.min(self.settings().header_timeout);
        let turn = Box::pin(uploads.turn(caller.actor.named_account_id().cloned(), patience)).await;
        turn.map(Some).ok_or_else(|| self.shed("uploads"))
    }

    fn shed(&self, what: &str) -> Error {
        self.count_shed(what);
        Error::overloaded(what)
    }

    pub fn count_shed(&self, what: &str) {
        self.metrics().shed.with_label_values(&[self.listener().name(), what]).inc();
    }
}
