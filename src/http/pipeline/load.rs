//! A listener's concurrency limits. Each kind of work has its own limit, so that a flood of one
//! kind does not block the others.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use axum::http::Version;
use futures_util::FutureExt;
use tokio::sync::Semaphore;

use super::Web;
use super::guard::Caller;
use super::route::{BodyKind, RateClass};
use crate::error::{Error, Result};
use crate::platform::concurrency::{ConcurrencyLimit, Priority, Queue, Slot};
use crate::platform::config::Settings;
use crate::types::AccountId;

/// A request waits for a slot unless the queue stops moving for this long.
const REQUEST_STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The bytes of large manifests that may be arriving or being stored. Storing one makes a few copies.
const MANIFEST_MEMORY: usize = 16 << 20;
/// The bytes that waiting uploads may have buffered, for each upload slot.
const WAITING_MEMORY_PER_SLOT: usize = 2 << 20;
/// Over HTTP/1 a waiting body stays in the kernel. HTTP/2 buffers up to a stream's flow-control window.
const BUFFERED_OVER_HTTP1: u64 = 32 << 10;
const BUFFERED_OVER_HTTP2: u64 = 1 << 20;

pub struct Load {
    requests: ConcurrencyLimit,
    registry_requests: ConcurrencyLimit,
    sign_ins: ConcurrencyLimit,
    manifest_memory: ConcurrencyLimit,
    pushes: Uploads,
    recordings: Uploads,
}

struct Uploads {
    size: usize,
    all: Arc<Semaphore>,
    queue: Queue,
    waiting_memory: ConcurrencyLimit,
    by_account: Mutex<HashMap<Option<AccountId>, [Weak<Semaphore>; 2]>>,
}

impl Load {
    pub fn new(settings: &Settings) -> Self {
        let uploads = || Uploads {
            size: settings.max_uploads,
            all: Semaphore::new(settings.max_uploads).into(),
            queue: Queue::default(),
            waiting_memory: ConcurrencyLimit::new(WAITING_MEMORY_PER_SLOT * settings.max_uploads),
            by_account: Mutex::default(),
        };
        Self {
            requests: ConcurrencyLimit::new(settings.max_requests),
            registry_requests: ConcurrencyLimit::new(settings.max_requests),
            manifest_memory: ConcurrencyLimit::new(MANIFEST_MEMORY),
            sign_ins: ConcurrencyLimit::new(settings.max_requests.div_ceil(4)),
            pushes: uploads(),
            recordings: uploads(),
        }
    }
}

impl Uploads {
    /// Waits for an upload slot. Each account has one reserved slot, so that other accounts' slow
    /// uploads cannot lock it out. It can also use up to half of the shared slots.
    async fn acquire(
        &self,
        account: Option<&AccountId>,
        buffered: u64,
        stall_timeout: Duration,
    ) -> Option<Slot> {
        let [reserved, share] = self.semaphores_for(account.cloned());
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
        let _memory = self.waiting_memory.try_acquire(account, buffered as u32)?;
        self.queue.wait(stall_timeout, slot).await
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
    pub async fn acquire_slot(&self, caller: &Caller) -> Result<Slot> {
        let limit = match (caller.route.rate, caller.route.priority) {
            _ if caller.route.action.is_none() => return Ok(Slot::default()),
            // Sign-ins do not queue, because a full limit is already several seconds of hashing.
            (RateClass::SignIn | RateClass::Registration, _) => {
                return self
                    .load()
                    .sign_ins
                    .try_acquire(caller.address, 1)
                    .ok_or_else(|| self.shed("sign-ins"));
            }
            (_, Priority::Urgent) => &self.load().requests,
            (_, Priority::Bulk) => &self.load().registry_requests,
        };
        limit
            .acquire(caller.address, 1, REQUEST_STALL_TIMEOUT)
            .await
            .ok_or_else(|| self.shed("requests"))
    }

    /// Waits for an upload slot. Returns `None` if the request is not an upload.
    pub async fn acquire_upload_slot(
        &self,
        caller: &Caller,
        version: Version,
        length: Option<u64>,
    ) -> Result<Option<Slot>> {
        let uploads = match caller.route.body {
            BodyKind::Blob | BodyKind::Manifest => &self.load().pushes,
            BodyKind::Chunk => &self.load().recordings,
            BodyKind::None
            | BodyKind::Json
            | BodyKind::LargeJson
            | BodyKind::Form
            | BodyKind::LargeForm => {
                return Ok(None);
            }
        };
        let buffered = match version {
            Version::HTTP_2 => {
                length.unwrap_or(u64::MAX).clamp(BUFFERED_OVER_HTTP1, BUFFERED_OVER_HTTP2)
            }
            _ => BUFFERED_OVER_HTTP1,
        };
        let slot =
            uploads.acquire(caller.actor.named_account_id(), buffered, self.upload_stall_timeout());
        Box::pin(slot).await.map(Some).ok_or_else(|| self.shed("uploads"))
    }

    /// Waits until a large manifest of `size` bytes may be read into memory.
    pub async fn acquire_manifest_memory(&self, caller: &Caller, size: u32) -> Result<Slot> {
        let account = caller.actor.named_account_id();
        let memory =
            self.load().manifest_memory.acquire(account, size, self.upload_stall_timeout());
        memory.await.ok_or_else(|| self.shed("large manifests"))
    }

    /// Long, because a slot may be busy with a large layer, and some clients do not retry a rejected upload.
    fn upload_stall_timeout(&self) -> Duration {
        4 * self.settings().header_timeout
    }

    fn shed(&self, what: &str) -> Error {
        self.count_shed(what);
        Error::overloaded(what)
    }

    pub fn count_shed(&self, what: &str) {
        self.metrics().shed.with_label_values(&[self.listener().name(), what]).inc();
    }
}
