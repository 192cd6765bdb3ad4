//! A listener's concurrency limits. Each kind of work has its own limit, so that a flood of one
//! kind does not block the others.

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

/// How long an upload waits for a slot. Uploads wait because some clients do not retry a rejected
/// upload.
const UPLOAD_SLOT_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Load {
    requests: ConcurrencyLimit,
    sign_ins: ConcurrencyLimit,
    pushes: Uploads,
    recordings: Uploads,
}

struct Uploads {
    size: usize,
    all: Arc<Semaphore>,
    /// Limits the number of waiting uploads, because each may have buffered a megabyte.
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
    /// Waits for an upload slot. Each account has one reserved slot, so that other accounts' slow
    /// uploads cannot lock it out. It can also use up to half of the shared slots.
    async fn acquire(&self, account: Option<AccountId>, timeout: Duration) -> Option<Slot> {
        let [reserved, share] = self.semaphores_for(account);
        let shared = async {
            [share.acquire_owned().await.ok(), self.all.clone().acquire_owned().await.ok()]
        };
        let mut slot = std::pin::pin!(tokio::task::unconstrained(async {
            tokio::select! {
                biased;
                reserved = reserved.acquire_owned() => Slot::holding([reserved.ok(), None]),
                shared = shared => Slot::holding(shared),
            }
        }));
        if let Some(slot) = slot.as_mut().now_or_never() {
            return Some(slot);
        }
        let _queued = self.waiting.try_acquire().ok()?;
        tokio::time::timeout(timeout, slot).await.ok()
    }

    /// Returns the semaphores for the account's reserved slot and for its part of the shared slots.
    fn semaphores_for(&self, account: Option<AccountId>) -> [Arc<Semaphore>; 2] {
        let mut all = self.by_account.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, semaphores| semaphores.iter().any(|it| it.strong_count() > 0));
        let known = all.entry(account).or_default();
        let get_or_create =
            |weak: &Weak<_>, size| weak.upgrade().unwrap_or_else(|| Semaphore::new(size).into());
        let semaphores =
            [get_or_create(&known[0], 1), get_or_create(&known[1], self.size.div_ceil(2))];
        *known = semaphores.each_ref().map(Arc::downgrade);
        semaphores
    }
}

impl Web {
    /// Takes a slot for work that does not wait on the client. Probes and static files are cheap,
    /// so they do not count towards a limit.
    pub fn acquire_slot(&self, caller: &Caller) -> Result<Slot> {
        let (limit, what) = match caller.route.rate {
            _ if caller.route.action.is_none() => return Ok(Slot::default()),
            RateClass::SignIn | RateClass::Registration => (&self.load().sign_ins, "sign-ins"),
            _ => (&self.load().requests, "requests"),
        };
        limit.try_acquire(caller.address).ok_or_else(|| self.shed(what))
    }

    /// Waits for an upload slot. Returns `None` if the request is not an upload.
    pub async fn acquire_upload_slot(&self, caller: &Caller) -> Result<Option<Slot>> {
        let uploads = match caller.route.body {
            BodyKind::Blob | BodyKind::Manifest => &self.load().pushes,
            BodyKind::Chunk => &self.load().recordings,
            BodyKind::None | BodyKind::Json | BodyKind::Form => return Ok(None),
        };
        let timeout = UPLOAD_SLOT_TIMEOUT.min(self.settings().header_timeout);
        let slot =
            Box::pin(uploads.acquire(caller.actor.named_account_id().cloned(), timeout)).await;
        slot.map(Some).ok_or_else(|| self.shed("uploads"))
    }

    fn shed(&self, what: &str) -> Error {
        self.count_shed(what);
        Error::overloaded(what)
    }

    pub fn count_shed(&self, what: &str) {
        self.metrics().shed.with_label_values(&[self.listener().name(), what]).inc();
    }
}
